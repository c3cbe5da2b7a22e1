"""HoloQA on tensors."""

from torch import Tensor

from xrqa_torch.functional.inputs import Gaze
from xrqa_torch.functional.statistics import measure, prepare
from xrqa_torch.models.holoqa import FEATURE_NAMES, HoloQAModel
from xrqa_torch.vision.display import DEFAULT_DISPLAY, DisplayLike

HOLOQA_FEATURE_NAMES = FEATURE_NAMES


def holoqa(
    preds: Tensor,
    target: Tensor,
    fps: float = 30,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    validate_args: bool = True,
) -> Tensor:
    """HoloQA's default score: [B], 0 to 100, higher is better, and 100 for identical input.

    The head was fitted on the still images of LIVE Release 2. It is not the paper's avatar-trained model.

    Args:
        preds: Images [B, C, H, W] or videos [B, C, T, H, W] with C = 1 or 3, at least 25×25. Floats in 0..1, uint8 or
            uint16, as they would be sent to the display.
        target: The reference, of the same shape.
        fps: Frames per second. Images ignore it.
        display: A preset's name, a display file or a `Display`.
        foveated: Whether sensitivity falls away from the gaze; by default the display's choice.
        gaze: (x, y) in frame pixels from the top left corner; by default the centre. One point, one per frame [T, 2],
            one per image [B, 2], or [B, T, 2].
        validate_args: Whether to look for NaN and for values out of range, which waits for the device.
    """
    model, inputs = prepare(HoloQAModel, preds, target, fps, display, foveated, gaze, validate_args)
    return model.score(measure(model, *inputs))


def holoqa_features(
    preds: Tensor,
    target: Tensor,
    fps: float = 30,
    display: DisplayLike = DEFAULT_DISPLAY,
    foveated: bool | None = None,
    gaze: Gaze = None,
    *,
    validate_args: bool = True,
) -> Tensor:
    """The paper's distortion-aware features: [B, 36], in the order of `HOLOQA_FEATURE_NAMES`. Arguments as `holoqa`.

    They say how uneven the distortion is, not how large, so they are input for a regressor and not a score.
    """
    model, inputs = prepare(HoloQAModel, preds, target, fps, display, foveated, gaze, validate_args)
    return model.features(measure(model, *inputs))
