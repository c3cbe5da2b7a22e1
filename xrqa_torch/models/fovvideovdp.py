"""FovVideoVDP 1.2's score, from the same responses as HoloQA.

Mantiuk et al., "FovVideoVDP: A visible difference predictor for wide field-of-view video", ACM TOG 40(4), 2021.

    Q = mean over frames of ‖(Σ_bands ‖CM_slow‖_p, 0.25 · Σ_bands ‖CM_fast‖_p)‖_q      JOD = 10 − a · Q^b
"""

import torch
from torch import Tensor

from xrqa_torch.models.band_metric import BandMetric, Kernel, Signals, Statistics, at_frame_size
from xrqa_torch.vision.masking import ContrastMasking
from xrqa_torch.vision.numerics import safe_pow
from xrqa_torch.vision.pyramid import visible_bands
from xrqa_torch.vision.temporal import FAST_WEIGHT

_SPATIAL_NORM, _CHANNEL_NORM = 1.52134, 0.666092
_JOD_GAIN, _JOD_EXPONENT = 0.0161713, 10**-0.228


def _join(bands: Tensor) -> Tensor:
    """[..., channels, bands] to Q [...]."""
    channels = safe_pow(bands.sum(-1), _CHANNEL_NORM)
    return safe_pow(channels[..., 0] + FAST_WEIGHT**_CHANNEL_NORM * channels[..., 1:].sum(-1), 1 / _CHANNEL_NORM)


def _jod(difference: Tensor) -> Tensor:
    return 10 - _JOD_GAIN * safe_pow(difference, _JOD_EXPONENT)


class FovVideoVDPModel(BandMetric):
    """`Statistics.bands` is [B, T, channels, bands]. The metric sees luminance only, so colour goes unused."""

    min_side = 4
    kernel = Kernel(masking_norm=_SPATIAL_NORM)
    masking = ContrastMasking()

    def band_count(self, height: int, width: int) -> int:
        return visible_bands(self.display.ppd, height, width)

    def pool_band(self, test: Tensor, reference: Tensor) -> Tensor:
        return safe_pow((self.masking(test, reference) ** _SPATIAL_NORM).mean((-2, -1)), 1 / _SPATIAL_NORM)

    def frame_scores(self, statistics: Statistics) -> Tensor:
        return _jod(_join(statistics.bands))

    def score(self, statistics: Statistics) -> Tensor:
        return _jod(_join(statistics.bands).mean(1))

    def local_scores(self, signals: Signals) -> Tensor:
        size = signals.scored_size
        bands = [at_frame_size(self.masking(*pair), 2**band, size) for band, pair in enumerate(signals.responses)]
        return _jod(_join(torch.stack(bands, dim=-1).movedim(1, -2)))
