"""The established image metrics, from piq and torchmetrics with their defaults. Video is scored frame by frame."""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.metadata import version
from statistics import fmean
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.saliency import split_saliency
from xrqa_torch.functional.scorers import Chunk, Outcome, Viewing
from xrqa_torch.models import classical
from xrqa_torch.models.deep_baselines import build_dists, build_lpips
from xrqa_torch.models.saliency import SpectralSaliency
from xrqa_torch.models.weights import frozen_network, torchvision_weights

FrameMetric = Callable[..., Tensor]
"""Takes one test frame and its reference, [1, 3, H, W] in 0..1, and gives one value."""

_DISTS_SIDE = 256


class FrameScorer:
    """The mean of an image metric over the frames."""

    def __init__(self, function: FrameMetric, best: float, viewing: Viewing) -> None:
        self._function, self._best = function, best
        self._scores: list[float] = []

    def _score(self, test: Tensor, reference: Tensor, *more: Tensor) -> float:
        try:
            score = float(self._function(test, reference, *more))
        except torch.linalg.LinAlgError:
            score = math.nan
        if math.isfinite(score):
            return score
        # Such as the black frame that opens a fade.
        if torch.equal(test, reference):
            return self._best
        raise InputError(f"undefined on frame {len(self._scores)}, as it can be on a flat or black one")

    def push(self, chunk: Chunk) -> None:
        clips = chunk.windowed.clips
        for test, reference in zip(clips.preds.unbind(2), clips.target.unbind(2), strict=True):
            self._scores.append(self._score(test.contiguous(), reference.contiguous()))

    def finish(self) -> Outcome:
        return Outcome(fmean(self._scores), self._scores, {}, {})


class SalientScorer(FrameScorer):
    """The function also gets the reference's saliency: the given map, or the built-in predictor's."""

    def push(self, chunk: Chunk) -> None:
        clips, given = chunk.windowed.clips, saliency_maps(chunk.windowed)
        for index, (test, reference) in enumerate(zip(clips.preds.unbind(2), clips.target.unbind(2), strict=True)):
            self._scores.append(
                self._score(test, reference, SpectralSaliency()(reference) if given is None else given[:, :, index])
            )


def saliency_maps(chunk: Chunk) -> Tensor | None:
    """[1, 1, T, H, W]"""
    given = chunk.companion("saliency")
    return None if given is None else split_saliency(given.mean(1, keepdim=True), given, validate_args=True)[0]


def _call(module: str, name: str, options: dict[str, Any], flat: bool, test: Tensor, reference: Tensor) -> Tensor:
    pair = (test.flatten(1), reference.flatten(1)) if flat else (test, reference)
    return getattr(import_module(module), name)(*pair, **options)


def _piq(name: str, **options: Any) -> tuple[FrameMetric, str]:
    return partial(_call, "piq", name, options, False), "piq"


def _torchmetrics(name: str, **options: Any) -> tuple[FrameMetric, str]:
    return partial(_call, "torchmetrics.functional", name, options, True), "torchmetrics"


def _lpips(test: Tensor, reference: Tensor) -> Tensor:
    return frozen_network(build_lpips, torchvision_weights("alexnet"), test.device)(test, reference, normalize=True)


def _dists(test: Tensor, reference: Tensor) -> Tensor:
    if (shrink := _DISTS_SIDE / min(test.shape[-2:])) < 1:
        size = [round(side * shrink) for side in test.shape[-2:]]
        test, reference = (F.interpolate(x, size, mode="bilinear", antialias=True) for x in (test, reference))
    return frozen_network(build_dists, torchvision_weights("vgg16"), test.device)(test, reference).clamp(min=0)


def _source(package: str | None, backbone: str | None) -> dict[str, Any]:
    source = {"library": f"{package} {version(package)}"} if package else {}
    return source | ({"weights": torchvision_weights(backbone).identity()} if backbone else {})


def _info(
    name: str,
    summary: str,
    code: tuple[FrameMetric, str | None],
    best: float,
    worst: float | None,
    min_side: int = 1,
    backbone: str | None = None,
    can_exceed: bool = False,
) -> MetricInfo:
    """`best` is the score of identical input, and `worst` the other end; a distance may have none."""
    higher = worst is not None and best > worst
    lowest, highest = (worst, None if can_exceed else best) if higher else (best, worst)
    scorer, source = partial(FrameScorer, code[0], best), partial(_source, code[1], backbone)
    needs = backbone and f"{backbone} weights"
    return MetricInfo(name, summary, higher, lowest, highest, min_side, scorer, source, needs=needs)


IMAGE_BASELINES = (
    _info("mse", "Mean squared error of RGB", _torchmetrics("mean_squared_error"), 0, 1),
    _info("mae", "Mean absolute error of RGB", _torchmetrics("mean_absolute_error"), 0, 1),
    _info("rmse", "Root of the MSE", _torchmetrics("mean_squared_error", squared=False), 0, 1),
    _info("psnr", "PSNR of RGB, in dB", _piq("psnr"), 80, 0),
    _info("psnr_y", "PSNR of BT.601 luma, in dB", _piq("psnr", convert_to_greyscale=True), 80, 0),
    _info("cosine", "Cosine of the angle between the images", _torchmetrics("cosine_similarity"), 1, 0),
    _info("ssim", "Structural similarity", _piq("ssim"), 1, -1, 11),
    _info("ms_ssim", "Multi-scale SSIM", _piq("multi_scale_ssim"), 1, 0, 161),
    _info("iw_ssim", "Information-weighted SSIM", _piq("information_weighted_ssim"), 1, 0, 161),
    _info("vifp", "Visual information fidelity, in pixels", _piq("vif_p"), 1, 0, 41, can_exceed=True),
    _info("fsim", "Feature similarity, with colour", _piq("fsim"), 1, 0, 8),
    _info("gmsd", "Gradient magnitude similarity deviation", _piq("gmsd"), 0, 0.5, 4),
    _info("gmsm", "Gradient magnitude similarity mean", (classical.gmsm, None), 1, 0, 4),
    _info("vsi", "Visual saliency-induced index", _piq("vsi"), 1, 0, 8),
    _info("dss", "DCT subband similarity", _piq("dss"), 1, -1, 32),
    _info("mdsi", "Mean deviation similarity index", _piq("mdsi"), 0, None, 4),
    _info("haarpsi", "Haar wavelet perceptual similarity", _piq("haarpsi"), 1, 0, 16),
    _info("pamse", "MSE of the blurred grey error, in 8-bit steps", (classical.pamse, None), 0, 255**2, 7),
    _info("lpips", "LPIPS 0.1 on AlexNet", (_lpips, "torchmetrics"), 0, None, 31, "alexnet"),
    _info("dists", "DISTS, at a shorter side of at most 256", (_dists, "torchmetrics"), 0, None, 16, "vgg16"),
)
SALIENT_BASELINES = tuple(
    MetricInfo(
        f"{name}_saliency",
        f"{name.upper()} of the grey images, weighted by saliency",
        True,
        lowest,
        1,
        min_side,
        partial(SalientScorer, function, 1),
        partial(_source, package, None),
        takes=("saliency",),
        general=False,
    )
    for name, function, package, lowest, min_side in (
        ("ssim", classical.salient_ssim, "torchmetrics", -1, 11),
        ("fsim", classical.salient_fsim, "piq", 0, 8),
        ("gmsm", classical.salient_gmsm, None, 0, 4),
    )
)
