"""RQ-VQA on tensors, and on any stream of frames."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from xrqa_torch.errors import InputError, warn
from xrqa_torch.files import PathLike
from xrqa_torch.functional.framewise import full_precision
from xrqa_torch.functional.inputs import check_fps
from xrqa_torch.models.rqvqa.branches import BRANCHES, frozen_branch, identities
from xrqa_torch.models.rqvqa.model import Ensemble
from xrqa_torch.models.rqvqa.sampling import Branch, BranchStream
from xrqa_torch.models.trained import load_trained
from xrqa_torch.tensor_checks import PREDS_RANGE, check_layout, check_min_side, check_values
from xrqa_torch.vision.numerics import unit_floats, working_dtype


class Pass:
    """Several branches on one batch of clips, each of whose frames is converted at most once."""

    def __init__(self, branches: list[Branch], size: tuple[int, int], frames: int, fps: float | None) -> None:
        check_min_side(*size, max([Branch.min_side, *(branch.min_side for branch in branches)]))
        self._streams = [BranchStream(branch, frames, fps) for branch in branches]

    def push(self, convert: Callable[[], Tensor]) -> None:
        """`convert` gives the next frame as floats [B, 3, H, W]."""
        converted: list[Tensor] = []

        def frame() -> Tensor:
            if not converted:
                converted.append(convert())
            return converted[0]

        for stream in self._streams:
            stream.push(frame)

    def finish(self) -> list[Tensor]:
        return [stream.finish() for stream in self._streams]


class RQVQAJudge:
    """A trained RQ-VQA, for the function, the Metric and the files alike. `given` branches come as features."""

    def __init__(self, model: PathLike | None, given: tuple[str, ...] = ()) -> None:
        loaded = load_trained(model, "rqvqa", Ensemble)
        self._ensemble, self.scale = loaded.network, loaded.scale
        settings = self._ensemble.module.settings
        if set(settings["widths"]) - set(BRANCHES):
            raise InputError(f"{model}: was trained on the columns of a table, so it cannot score a video")
        self.given = [name for name in settings["widths"] if name in given]
        weights = identities(name for name in settings["widths"] if name not in given)
        for name in (name for name, identity in weights.items() if settings["weights"].get(name, identity) != identity):
            raise InputError(
                f"{model}: was trained on other weights of {name}, with the SHA-256 {settings['weights'][name]}"
            )
        if unknown := [name for name in weights if name not in settings["weights"]]:
            warn(f"{model}: has no record of its weights of {', '.join(unknown)}, so they are taken on trust")
        self._frozen = {name: frozen_branch(name, identity) for name, identity in weights.items()}
        self.source = loaded.source | {"weights": weights, "features_from_files": self.given}

    def start(
        self, size: tuple[int, int], frames: int, fps: float | None, device: torch.device, dtype: torch.dtype
    ) -> Pass:
        spatial = [member.spatial for member in self._ensemble.on(device, dtype).members if member.spatial is not None]
        return Pass([*(branch.on(device, dtype) for branch in self._frozen.values()), *spatial], size, frames, fps)

    def rate(self, done: Pass, given: dict[str, Tensor], device: torch.device, dtype: torch.dtype) -> Tensor:
        features = done.finish()
        frozen = {name: x.to(device, dtype) for name, x in given.items()} | dict(
            zip(self._frozen, features, strict=False)
        )
        return self._ensemble.on(device, dtype)(frozen, features[len(self._frozen) :])

    def __call__(self, preds: Tensor, fps: float, features: dict[str, Tensor] | None, validate_args: bool) -> Tensor:
        check_layout("preds", preds)
        check_fps(fps)
        if validate_args:
            check_values("preds", preds, PREDS_RANGE)
        for name in self.given:
            if not features or name not in features or features[name].ndim != 2 or len(features[name]) != len(preds):
                raise InputError(f"the features of {name} must be given, as [{len(preds)}, width]")
        clips, place = preds if preds.ndim == 5 else preds[:, :, None], (preds.device, working_dtype(preds))
        with full_precision(preds.device):
            running = self.start((preds.shape[-2], preds.shape[-1]), clips.shape[2], fps, *place)
            for frame in clips.expand(-1, 3, -1, -1, -1).unbind(2):
                running.push(partial(unit_floats, frame, place[1]))
            return self.rate(running, features or {}, *place)


def rqvqa(
    preds: Tensor,
    model: PathLike | None = None,
    fps: float = 30,
    *,
    features: dict[str, Tensor] | None = None,
    validate_args: bool = True,
) -> Tensor:
    """RQ-VQA's predicted rating, [B], without a reference: on the scale of the ratings that it was trained on.

    Args:
        preds, validate_args: As for `holoqa`. Any clip is scored whole, and an image is a clip of one frame.
        model: The file from `xrqa train experiment=rqvqa` or `xrqa convert`. No weights come with the toolkit.
        fps: Frames per second. The model looks at each second once.
        features: Frozen branches that are not to be run, by name, with their means over time [B, width].
    """
    return RQVQAJudge(model, tuple(features or ()))(preds, fps, features, validate_args)
