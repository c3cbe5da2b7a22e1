"""Classical metrics that no kept library has. Images are [B, 3, H, W] in 0..1, and results are [B]."""

import torch
import torch.nn.functional as F
from torch import Tensor

from xrqa_torch.vision.numerics import mix_channels


def _grey(image: Tensor) -> Tensor:
    """[B, 1, H, W] whole numbers from 0 to 255, as the authors' MATLAB code has them."""
    return (255 * mix_channels(image, (0.2989, 0.5870, 0.1140))).round()[:, None]


def gradient_similarity(test: Tensor, reference: Tensor) -> Tensor:
    """The map [B, 1, ⌈H/2⌉, ⌈W/2⌉] of Xue et al., "Gradient Magnitude Similarity Deviation", IEEE TIP 23(2), 2014."""
    prewitt = test.new_tensor([[1, 0, -1]] * 3) / 3
    kernels = torch.stack([prewitt, prewitt.T])[:, None]
    halved = (F.avg_pool2d(_grey(image), 2, ceil_mode=True, divisor_override=4) for image in (test, reference))
    a, b = (F.conv2d(image, kernels, padding=1).norm(dim=1, keepdim=True) for image in halved)
    return (2 * a * b + 170) / (a.square() + b.square() + 170)


def gmsm(test: Tensor, reference: Tensor) -> Tensor:
    return gradient_similarity(test, reference).mean((1, 2, 3))


def pamse(test: Tensor, reference: Tensor) -> Tensor:
    """Xue et al., "Perceptual Fidelity Aware Mean Squared Error", ICCV 2013: the MSE, in 8-bit steps, after a blur."""
    taps = torch.exp(-0.5 * (torch.arange(-3, 4).to(test) / 0.8) ** 2)
    kernel = torch.outer(taps, taps) / taps.sum() ** 2
    return F.conv2d(_grey(test) - _grey(reference), kernel[None, None]).square().mean((1, 2, 3))


def _pooled_by(saliency: Tensor, similarity: Tensor) -> Tensor:
    weights = F.interpolate(saliency, similarity.shape[-2:], mode="bicubic", antialias=True)
    return (weights * similarity).sum((1, 2, 3)) / weights.sum((1, 2, 3))


def salient_gmsm(test: Tensor, reference: Tensor, saliency: Tensor) -> Tensor:
    """Like the next two, pooled by a map [B, 1, H, W] as in the CFIQA paper."""
    return _pooled_by(saliency, gradient_similarity(test, reference))


def salient_ssim(test: Tensor, reference: Tensor, saliency: Tensor) -> Tensor:
    """Of the grey images, at their full size."""
    from torchmetrics.functional.image import structural_similarity_index_measure as ssim

    _, similarity = ssim(_grey(test) / 255, _grey(reference) / 255, data_range=1.0, return_full_image=True)
    return _pooled_by(saliency, similarity[..., 5:-5, 5:-5])


def salient_fsim(test: Tensor, reference: Tensor, saliency: Tensor) -> Tensor:
    """Of the grey images. piq gives no map, so this is put together from its parts."""
    from piq.fsim import _construct_filters, _phase_congruency
    from piq.functional import gradient_map, scharr_filter, similarity_map

    step = max(1, round(min(test.shape[-2:]) / 256))
    pair = [F.avg_pool2d(_grey(image), step) for image in (test, reference)]
    filters, scharr = _construct_filters(pair[0]), scharr_filter(device=test.device, dtype=test.dtype)
    phase = [_phase_congruency(image, filters) for image in pair]
    gradients = [gradient_map(image, torch.stack([scharr, scharr.mT])) for image in pair]
    weights = torch.maximum(*phase) * saliency[..., ::step, ::step][..., : pair[0].shape[-2], : pair[0].shape[-1]]
    similarity = similarity_map(*phase, 0.85) * similarity_map(*gradients, 160)
    return (weights * similarity).sum((1, 2, 3)) / weights.sum((1, 2, 3))
