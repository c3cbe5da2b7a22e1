"""Contrast masking: eqs. 18 and 19 of HoloQA, with FovVideoVDP's constants."""

import torch
from torch import Tensor, nn

EXCITATION_EXPONENT = 2.4
MASKING_GAIN = 10**-0.973838
MASKING_EXPONENTS = (2.43685, 4.946)
LARGEST_DIFFERENCE = 1e4


class ContrastMasking(nn.Module):
    """The visible difference between two responses [B, channels, T, h, w]: the same shape, 0 to 10,000."""

    def forward(self, test: Tensor, reference: Tensor) -> Tensor:
        masker = MASKING_GAIN * torch.minimum(test.abs(), reference.abs())
        # The bound keeps the power finite in float32; long before it, the masker hides everything.
        channels = masker.clamp(max=1e6).unbind(1)
        masking = torch.stack([x**exponent for x, exponent in zip(channels, MASKING_EXPONENTS, strict=False)], dim=1)
        return ((test - reference).abs() ** EXCITATION_EXPONENT / (1 + masking)).clamp(max=LARGEST_DIFFERENCE)
