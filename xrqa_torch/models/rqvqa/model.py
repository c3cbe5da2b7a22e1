"""The regressor on all branches, its loss, and the ensemble."""

from typing import Any

import torch
from torch import Tensor, nn

from xrqa_torch.errors import InputError, check_counts
from xrqa_torch.models.rqvqa.spatial import SpatialBranch

_HIDDEN = 128


class RQVQAModel(nn.Module):
    """Features [B, width] by their branches' names to scores [B]. Those of `spatial` come under "spatial".

    The paper scores each second and takes the mean. Its regressor has no activation, so that equals scoring the mean
    of the features, which is done here: it needs no memory for the seconds gone by.

    Args:
        widths: Of the frozen branches, in the order of the regressor's columns.
        spatial: The arguments of `SpatialBranch`; None for a head on frozen features alone.

    Attributes:
        centre, spread: Taken from and divided into the frozen features. In the paper they are 0 and 1.
        calibration: The slope and the intercept from the regressor's output, which has no scale, to the ratings.
    """

    def __init__(self, widths: dict[str, int], spatial: dict[str, Any] | None = None) -> None:
        super().__init__()
        if not widths and spatial is None:
            raise InputError("RQ-VQA needs a backbone or at least one frozen branch")
        self.widths, frozen = dict(widths), sum(widths.values())
        self.spatial = None if spatial is None else SpatialBranch(**spatial)
        columns = frozen + (self.spatial.width if self.spatial else 0)
        self.regressor = nn.Sequential(nn.Linear(columns, _HIDDEN), nn.Linear(_HIDDEN, 1))
        self.centre, self.spread = nn.Buffer(torch.zeros(frozen)), nn.Buffer(torch.ones(frozen))
        self.calibration = nn.Buffer(torch.tensor([1.0, 0.0]))

    def forward(self, features: dict[str, Tensor]) -> Tensor:
        for name, width in self.widths.items():
            if features[name].shape[-1] != width:
                raise InputError(f"the model takes {width} features of {name}, and gets {features[name].shape[-1]}")
        parts = [features["spatial"]] if self.spatial else []
        if self.widths:
            parts.append((torch.cat([features[name] for name in self.widths], dim=-1) - self.centre) / self.spread)
        return self.regressor(torch.cat(parts, dim=-1))[..., 0] * self.calibration[0] + self.calibration[1]


class Ensemble(nn.Module):
    """What a model file holds: one or more models of one design, whose scores are averaged.

    `weights` has the SHA-256 of the frozen branches that they were trained on, as far as that is known.
    """

    def __init__(
        self,
        widths: dict[str, int],
        spatial: dict[str, Any] | None,
        members: int = 1,
        weights: dict[str, str] | None = None,
    ) -> None:
        super().__init__()
        check_counts(members=members)
        self.settings = {"widths": widths, "spatial": spatial, "members": members, "weights": weights or {}}
        self.members: Any = nn.ModuleList(RQVQAModel(widths, spatial) for _ in range(members))

    def forward(self, frozen: dict[str, Tensor], spatial: list[Tensor]) -> Tensor:
        """`spatial` has each member's own features, if they have that branch."""
        own = [{"spatial": x} for x in spatial] or [{}] * len(self.members)
        return torch.stack([member(frozen | x) for member, x in zip(self.members, own, strict=True)]).mean(0)


def plcc_loss(predictions: Tensor, labels: Tensor) -> Tensor:
    """(1 − ρ) / 4 + (1 − ρ²) / 8 for Pearson's ρ of two [N]. It is blind to scale and offset."""
    centred = (x.float() - x.float().mean() for x in (predictions, labels))
    a, b = (x / (torch.linalg.vector_norm(x) / len(x) ** 0.5 + 1e-8) for x in centred)
    return ((a - b).square().mean() + ((a * b).mean() * a - b).square().mean()) / 8
