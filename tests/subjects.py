"""Every metric and loss, with what it declares. The contract tests run on each, as far as that goes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pytest

from xrqa_torch import FovVideoVDP, HoloQA, PerceptualLoss
from xrqa_torch.functional import fovvideovdp, holoqa
from xrqa_torch.functional.catalogue import METRICS
from xrqa_torch.models.perceptual_error import MIN_SIDE


@dataclass(frozen=True)
class Subject:
    """`function` gives [B], and `kind` is its Metric or loss class. Both take `validate_args`."""

    name: str
    function: Callable
    kind: type
    identity: float
    min_side: int
    is_loss: bool = False

    @property
    def differentiable(self):
        return self.is_loss or self.kind.is_differentiable

    @property
    def higher_is_better(self):
        return not self.is_loss and self.kind.higher_is_better


def of_metric(name, function, kind):
    info = METRICS[name]
    return Subject(name, function, kind, info.highest if info.higher_is_better else info.lowest, info.min_side)


def call_loss(kind, preds, target, **options):
    return kind(reduction="none", **options)(preds, target)


SUBJECTS = [
    of_metric("holoqa", holoqa, HoloQA),
    of_metric("fovvideovdp", fovvideovdp, FovVideoVDP),
    Subject("perceptual_loss", partial(call_loss, PerceptualLoss), PerceptualLoss, 0, MIN_SIDE, is_loss=True),
]
METRIC_SUBJECTS = [subject for subject in SUBJECTS if not subject.is_loss]


def each(wanted=lambda subject: True):
    chosen = list(filter(wanted, SUBJECTS))
    return pytest.mark.parametrize("subject", chosen, ids=[subject.name for subject in chosen])


each_metric = each(lambda subject: not subject.is_loss)
each_differentiable = each(lambda subject: subject.differentiable)
each_shape = pytest.mark.parametrize("shape", [(2, 3, 64, 64), (2, 1, 4, 64, 64)], ids=["images", "clips"])
