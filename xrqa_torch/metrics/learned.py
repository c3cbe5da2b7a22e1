"""The metrics that stand on trained networks. Their networks are frozen, and are no part of any `state_dict`."""

from typing import Any

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.coniqa import ConIQAJudge
from xrqa_torch.metrics.mean_score import MeanScore


class ConIQA(MeanScore):
    """The mean of `functional.coniqa`, which explains the arguments. Lower is better if it was trained on DMOS.

    Further keywords go to `torchmetrics.Metric`.
    """

    is_differentiable = True
    higher_is_better = True

    def __init__(self, model: PathLike | None = None, *, validate_args: bool = True, **kwargs: Any) -> None:
        judge = ConIQAJudge(model)
        super().__init__(judge.source, **kwargs)
        self._judge, self.validate_args = judge, validate_args
        self.follow_ratings(judge.scale is None or judge.scale.higher_is_better)

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add images [B, C, H, W] or clips [B, C, T, H, W]."""
        self.add_scores(self._judge.ratings(preds, target, self.validate_args).mean(1))
