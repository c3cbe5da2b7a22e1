"""The metrics that stand on trained networks. Their networks are frozen, and are no part of any `state_dict`.

Their functions open files, which `torch.compile` cannot follow. Their method `scores` is the same without that.
"""

from typing import Any

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.cfiqa import DistanceJudge
from xrqa_torch.functional.coniqa import ConIQAJudge
from xrqa_torch.functional.inputs import check_fps
from xrqa_torch.functional.rqvqa import RQVQAJudge
from xrqa_torch.functional.saliency import Saliency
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

    def scores(self, preds: Tensor, target: Tensor) -> Tensor:
        """[B], without touching the state."""
        return self._judge.ratings(preds, target, self.validate_args).mean(1)

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add images [B, C, H, W] or clips [B, C, T, H, W]."""
        self.add_scores(self.scores(preds, target))


class _DistanceMetric(MeanScore):
    is_differentiable = True
    higher_is_better = False
    _system: str

    def __init__(
        self,
        model: PathLike | None = None,
        *,
        backbone: str | None = None,
        weights: PathLike | None = None,
        size: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        judge = DistanceJudge(self._system, model, backbone, weights, size)
        super().__init__(judge.source, **kwargs)
        self._judge, self.validate_args = judge, validate_args

    @property
    def computes(self) -> str:
        """Such as "the untrained Baseline on vgg16"."""
        return self._judge.source["computes"]

    def extra_repr(self) -> str:
        return self.computes


class CFIQA(_DistanceMetric):
    """The mean of `functional.cfiqa`, which explains the arguments: a distance, so lower is better.

    Without a `model` it is the paper's untrained Baseline. Further keywords go to `torchmetrics.Metric`.
    """

    plot_lower_bound = 0.0
    _system = "cfiqa"

    def scores(self, preds: Tensor, target: Tensor, saliency: Saliency = None) -> Tensor:
        """[B], without touching the state."""
        return self._judge.layers(preds, [target], [saliency], self.validate_args).mean((1, 2))

    def update(self, preds: Tensor, target: Tensor, saliency: Saliency = None) -> None:
        """Add superimposed images or clips, with the layer that is to be judged."""
        self.add_scores(self.scores(preds, target, saliency))


class ARIQA(_DistanceMetric):
    """The mean of `functional.ariqa`, which explains the arguments: lower is better.

    Without a `model` it stands on the paper's untrained Baseline. Further keywords go to `torchmetrics.Metric`.
    """

    _system = "ariqa"

    def scores(self, preds: Tensor, target: Tensor, background: Tensor, saliency: Saliency = None) -> Tensor:
        """[B], without touching the state."""
        return self._judge.over(preds, target, background, saliency, self.validate_args).mean(1)

    def update(self, preds: Tensor, target: Tensor, background: Tensor, saliency: Saliency = None) -> None:
        """Add superimposed views, with their clean AR images and their backgrounds."""
        self.add_scores(self.scores(preds, target, background, saliency))


class RQVQA(MeanScore):
    """The mean of `functional.rqvqa`, which explains the arguments. Lower is better if it was trained on DMOS.

    Further keywords go to `torchmetrics.Metric`.
    """

    is_differentiable = True
    higher_is_better = True

    def __init__(
        self, model: PathLike | None = None, fps: float = 30, *, validate_args: bool = True, **kwargs: Any
    ) -> None:
        check_fps(fps)
        judge = RQVQAJudge(model)
        super().__init__((judge.source, fps), **kwargs)
        self._judge, self.fps, self.validate_args = judge, fps, validate_args
        self.follow_ratings(judge.scale is None or judge.scale.higher_is_better)

    def scores(self, preds: Tensor, target: Tensor | None = None) -> Tensor:
        """[B], without touching the state."""
        return self._judge(preds, self.fps, None, self.validate_args)

    def update(self, preds: Tensor, target: Tensor | None = None) -> None:
        """Add images or whole clips. `target` goes unused, and lets this share a collection with the other metrics."""
        self.add_scores(self.scores(preds, target))
