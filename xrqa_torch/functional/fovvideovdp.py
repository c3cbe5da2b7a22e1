"""FovVideoVDP."""

from torch import Tensor

from xrqa_torch.functional.inputs import Gaze, clip_rate
from xrqa_torch.functional.layout import Pixels, as_pair
from xrqa_torch.functional.reduction import Reduction, reduced
from xrqa_torch.functional.registry import register_metric
from xrqa_torch.functional.statistics import measure, prepare
from xrqa_torch.models.fovvideovdp import FovVideoVDPModel
from xrqa_torch.vision.display import DEFAULT_DISPLAY, DisplayLike


def fovvideovdp(
    preds: Pixels,
    target: Pixels,
    fps: float | None = None,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    reduction: Reduction = "none",
    dim_order: str | None = None,
    validate_args: bool = True,
) -> Tensor:
    """FovVideoVDP: [B] in just-objectionable differences (JOD), 10 for identical input. Arguments as `holoqa`.

    One JOD lower means that 75% of viewers would choose the other. Frames must be at least 4×4. It is blind to colour
    and to the mean level.
    """
    preds, target = as_pair(preds, target, dim_order)
    fps = clip_rate(fps, preds, dim_order)
    model, inputs = prepare(FovVideoVDPModel, preds, target, fps, display, foveated, gaze, validate_args)
    return reduced(model.score(measure(model, *inputs)), reduction)


register_metric("fovvideovdp", FovVideoVDPModel, summary="FovVideoVDP, in JOD", higher_is_better=True, highest=10)
