"""The metrics that stand on the HVS simulator."""

from typing import Any

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.fovvideovdp import fovvideovdp
from xrqa_torch.functional.holoqa import score_by_recipe, scoring_recipe
from xrqa_torch.functional.inputs import Gaze, check_fps, check_gaze_matters
from xrqa_torch.functional.recipe import ModelLike, RegionLike
from xrqa_torch.metrics.mean_score import MeanScore
from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike


class _DisplayMetric(MeanScore):
    is_differentiable = True
    higher_is_better = True

    def __init__(self, fps: float, gaze: Gaze, validate_args: bool, settings: object, **kwargs: Any) -> None:
        check_fps(fps)
        super().__init__((fps, gaze.tolist() if isinstance(gaze, Tensor) else gaze, settings), **kwargs)
        self.fps, self.gaze, self.validate_args = fps, gaze, validate_args


class HoloQA(_DisplayMetric):
    """The mean of `functional.holoqa`, which explains the arguments: by default 0 to 100, higher is better.

    With a fitted `model`, it is on that model's scale, and lower is better if it was fitted on DMOS. Further keywords
    go to `torchmetrics.Metric`.
    """

    plot_lower_bound: float | None = 0.0
    plot_upper_bound: float | None = 100.0

    def __init__(
        self,
        fps: float = 30,
        display: DisplayLike | None = None,
        foveated: bool | None = None,
        gaze: Gaze = None,
        *,
        roi: RegionLike = None,
        model: ModelLike = None,
        weights: PathLike | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        recipe = scoring_recipe(display, foveated, gaze, roi, model, weights)
        region = recipe.region and (recipe.region.tracking, recipe.region.fingerprint())
        super().__init__(
            fps, gaze, validate_args, (recipe.display, recipe.foveated, region, recipe.settings()), **kwargs
        )
        self._recipe, self._foveated = recipe, foveated
        if recipe.head is not None:
            self.follow_ratings(recipe.head.higher_is_better)

    def update(self, preds: Tensor, target: Tensor, gaze: Gaze = None, boxes: Tensor | None = None) -> None:
        """Add images [B, C, H, W] or whole clips [B, C, T, H, W].

        A `gaze` here replaces the constructor's, and `boxes`, as in `Region`, take the place of a search.
        """
        recipe = self._recipe if boxes is None else self._recipe.with_source(boxes=boxes)
        check_gaze_matters(gaze, recipe.display, self._foveated, recipe.foveated)
        self.add_scores(
            score_by_recipe(recipe, preds, target, self.fps, self.gaze if gaze is None else gaze, self.validate_args)
        )


class FovVideoVDP(_DisplayMetric):
    """The mean of `functional.fovvideovdp`, which explains the arguments: JOD, at most 10, higher is better.

    Further keywords go to `torchmetrics.Metric`.
    """

    plot_upper_bound = 10.0

    def __init__(
        self,
        fps: float = 30,
        display: DisplayLike = DEFAULT_DISPLAY,
        foveated: bool | None = None,
        gaze: Gaze = None,
        *,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        display = Display.load(display)
        check_gaze_matters(gaze, display, foveated)
        super().__init__(fps, gaze, validate_args, (display, foveated), **kwargs)
        self._viewing = display, foveated

    def update(self, preds: Tensor, target: Tensor, gaze: Gaze = None) -> None:
        """Add images [B, C, H, W] or whole clips [B, C, T, H, W]. A `gaze` here replaces the constructor's."""
        gaze = self.gaze if gaze is None else gaze
        self.add_scores(fovvideovdp(preds, target, self.fps, *self._viewing, gaze, validate_args=self.validate_args))
