"""The metrics that stand on the HVS simulator."""

from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

from xrqa_torch.functional.fovvideovdp import fovvideovdp
from xrqa_torch.functional.holoqa import holoqa
from xrqa_torch.functional.inputs import Gaze, check_fps, check_gaze_matters
from xrqa_torch.metrics.mean_score import MeanScore
from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display, DisplayLike


class _DisplayMetric(MeanScore):
    is_differentiable = True
    higher_is_better = True
    _score: ClassVar[Callable[..., Tensor]]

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
        check_fps(fps)
        check_gaze_matters(gaze, display, foveated)
        super().__init__((fps, display, foveated, gaze.tolist() if isinstance(gaze, Tensor) else gaze), **kwargs)
        self.fps, self.display, self.foveated, self.gaze = fps, display, foveated, gaze
        self.validate_args = validate_args

    def update(self, preds: Tensor, target: Tensor, gaze: Gaze = None) -> None:
        """Add images [B, C, H, W] or whole clips [B, C, T, H, W]. A `gaze` here replaces the constructor's."""
        viewing = self.fps, self.display, self.foveated, self.gaze if gaze is None else gaze
        self.add_scores(type(self)._score(preds, target, *viewing, validate_args=self.validate_args))


class HoloQA(_DisplayMetric):
    """The mean of `functional.holoqa`, which explains the arguments: 0 to 100, higher is better.

    Further keywords go to `torchmetrics.Metric`.
    """

    plot_lower_bound, plot_upper_bound = 0.0, 100.0
    _score = holoqa


class FovVideoVDP(_DisplayMetric):
    """The mean of `functional.fovvideovdp`, which explains the arguments: JOD, at most 10, higher is better.

    Further keywords go to `torchmetrics.Metric`.
    """

    plot_upper_bound = 10.0
    _score = fovvideovdp
