"""FovVideoVDP on tensors."""

from torch import Tensor

from xrqa_torch.functional.inputs import Gaze
from xrqa_torch.functional.statistics import measure, prepare
from xrqa_torch.models.fovvideovdp import FovVideoVDPModel
from xrqa_torch.vision.display import DEFAULT_DISPLAY, DisplayLike


def fovvideovdp(
    preds: Tensor,
    target: Tensor,
    fps: float = 30,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    validate_args: bool = True,
) -> Tensor:
    """FovVideoVDP: [B] in just-objectionable differences (JOD), 10 for identical input. Arguments as `holoqa`.

    One JOD lower means that 75% of viewers would choose the other. Frames must be at least 4×4. It is blind to colour
    and to the mean level.
    """
    model, inputs = prepare(FovVideoVDPModel, preds, target, fps, display, foveated, gaze, validate_args)
    return model.score(measure(model, *inputs))
