"""The metrics that stand on trained networks. Their networks are frozen, and are no part of any `state_dict`.

Their functions open files, which `torch.compile` cannot follow. Their method `scores` is the same without that.
"""

from typing import Any

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.cfiqa import ARIQAPredictor, CFIQAPredictor
from xrqa_torch.functional.coniqa import ConIQAPredictor
from xrqa_torch.functional.inputs import clip_rate
from xrqa_torch.functional.layout import Pixels, as_batch, as_pair
from xrqa_torch.functional.reduction import Reduction
from xrqa_torch.functional.rqvqa import RQVQAPredictor
from xrqa_torch.functional.saliency import Saliency
from xrqa_torch.metrics.score_metric import ClipMetric, ScoreMetric


class ConIQA(ScoreMetric):
    """`functional.coniqa`, which explains the arguments, over all updates. Lower is better if it was trained on DMOS.

    Further keywords go to `torchmetrics.Metric`.
    """

    is_differentiable = True
    higher_is_better = True

    def __init__(
        self,
        model: PathLike | None = None,
        *,
        reduction: Reduction = "mean",
        dim_order: str | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        predictor = ConIQAPredictor(model)
        super().__init__(predictor.settings, reduction, dim_order, validate_args, **kwargs)
        self._predictor = predictor
        self.follow_ratings(predictor.scale is None or predictor.scale.higher_is_better)

    def scores(self, preds: Pixels, target: Pixels) -> Tensor:
        """[B], without touching the state."""
        return self._predictor.ratings(*as_pair(preds, target, self.dim_order), self.validate_args).mean(1)

    def update(self, preds: Pixels, target: Pixels) -> None:
        """Add images [B, C, H, W] or clips [B, C, T, H, W]."""
        self.add_scores(self.scores(preds, target))


class _DistanceMetric(ScoreMetric):
    is_differentiable = True
    higher_is_better = False
    _kind: Any

    def __init__(
        self,
        model: PathLike | None = None,
        *,
        backbone: str | None = None,
        weights: PathLike | None = None,
        size: int | None = None,
        reduction: Reduction = "mean",
        dim_order: str | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        predictor = self._kind(model, backbone, weights, size)
        super().__init__(predictor.settings, reduction, dim_order, validate_args, **kwargs)
        self._predictor = predictor

    @property
    def computes(self) -> str:
        """Such as "the untrained Baseline on vgg16"."""
        return self._predictor.settings["computes"]

    def extra_repr(self) -> str:
        return self.computes


class CFIQA(_DistanceMetric):
    """`functional.cfiqa`, which explains the arguments, over all updates: a distance, so lower is better.

    Without a `model` it is the paper's untrained Baseline. Further keywords go to `torchmetrics.Metric`.
    """

    plot_lower_bound = 0.0
    _kind = CFIQAPredictor

    def scores(self, preds: Pixels, target: Pixels, saliency: Saliency = None) -> Tensor:
        """[B], without touching the state."""
        return self._predictor.scores(preds, target, saliency, self.dim_order, self.validate_args)

    def update(self, preds: Pixels, target: Pixels, saliency: Saliency = None) -> None:
        """Add superimposed images or clips, with the layer that is to be judged."""
        self.add_scores(self.scores(preds, target, saliency))


class ARIQA(_DistanceMetric):
    """`functional.ariqa`, which explains the arguments, over all updates: lower is better.

    Without a `model` it stands on the paper's untrained Baseline. Further keywords go to `torchmetrics.Metric`.
    """

    _kind = ARIQAPredictor

    def scores(self, preds: Pixels, target: Pixels, background: Pixels, saliency: Saliency = None) -> Tensor:
        """[B], without touching the state."""
        return self._predictor.scores(preds, target, background, saliency, self.dim_order, self.validate_args)

    def update(self, preds: Pixels, target: Pixels, background: Pixels, saliency: Saliency = None) -> None:
        """Add superimposed views, with their clean AR images and their backgrounds."""
        self.add_scores(self.scores(preds, target, background, saliency))


class RQVQA(ClipMetric):
    """`functional.rqvqa`, which explains the arguments, over all updates. Lower is better if it was trained on DMOS.

    Further keywords go to `torchmetrics.Metric`.
    """

    is_differentiable = True
    higher_is_better = True

    def __init__(
        self,
        model: PathLike | None = None,
        fps: float | None = None,
        *,
        reduction: Reduction = "mean",
        dim_order: str | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        predictor = RQVQAPredictor(model)
        super().__init__(fps, predictor.settings, reduction, dim_order, validate_args, **kwargs)
        self._predictor = predictor
        self.follow_ratings(predictor.scale is None or predictor.scale.higher_is_better)

    def scores(self, preds: Pixels, target: Pixels | None = None) -> Tensor:
        """[B], without touching the state."""
        clips = as_batch("preds", preds, self.dim_order)
        return self._predictor.scores(
            clips, clip_rate(self._stated_fps, clips, self.dim_order), None, self.validate_args
        )

    def update(self, preds: Pixels, target: Pixels | None = None) -> None:
        """Add images or whole clips. `target` goes unused, and lets this share a collection with the other metrics."""
        self.add_scores(self.scores(preds, target))
