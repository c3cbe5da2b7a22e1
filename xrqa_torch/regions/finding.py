"""A box for each frame of a reference, from whichever source the region names."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike
from xrqa_torch.media.clip import Assumptions
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.reading import open_clip
from xrqa_torch.regions import backgrounds
from xrqa_torch.regions.box_files import read_boxes
from xrqa_torch.regions.detectors import BODY_DETECTORS, detect
from xrqa_torch.regions.region import Region
from xrqa_torch.vision.numerics import unit_floats

# Larger frames are searched at every second or fourth pixel.
_LONGEST_SEARCHED_SIDE = 1024
_BODY_LEVEL, _FACE_LEVEL = 0.25, 0.75


@dataclass(frozen=True)
class Footage:
    """A reference that can be gone through more than once. `name` is for messages."""

    name: str
    height: int
    width: int
    frames: Callable[[], Generator[Frame, None, None]]

    @classmethod
    def of_file(cls, path: PathLike, assume: Assumptions) -> "Footage":
        def frames() -> Generator[Frame, None, None]:
            with open_clip(path, assume) as clip:
                yield from clip.frames

        with open_clip(path, assume) as clip:
            return cls(str(path), clip.height, clip.width, frames)

    @classmethod
    def of_tensor(cls, name: str, clip: Tensor) -> "Footage":
        """From [C, T, H, W]."""

        def frames() -> Generator[Frame, None, None]:
            yield from (Frame.from_rgb(unit_floats(frame).numpy(force=True)) for frame in clip.unbind(1))

        return cls(name, clip.shape[-2], clip.shape[-1], frames)

    def first(self) -> Frame:
        with closing(self.frames()) as frames:
            return next(frames)

    @property
    def step(self) -> int:
        longest = max(self.height, self.width)
        return 1 if longest <= _LONGEST_SEARCHED_SIDE else 2 * -(-longest // (2 * _LONGEST_SEARCHED_SIDE))

    def previews(self, device: torch.device) -> Iterator[Tensor]:
        return (frame.thinned(self.step).rgb(device) for frame in self.frames())


def _stacked(boxes: Iterable[Tensor | None], scale: int = 1) -> Tensor:
    return scale * torch.tensor([[torch.nan] * 4 if box is None else box.tolist() for box in boxes], device="cpu")


def _companion(source: PathLike | Tensor, what: str, reference: Footage) -> Footage:
    # Masks and plates are compared loosely, so their colour tags do not matter.
    other = (
        Footage.of_tensor(f"the {what}", source)
        if isinstance(source, Tensor)
        else Footage.of_file(source, Assumptions("bt709"))
    )
    if (other.height, other.width) != (reference.height, reference.width):
        sizes = f"{other.width}×{other.height}, but {reference.name} is {reference.width}×{reference.height}"
        raise InputError(f"{other.name}: is {sizes}")
    return other


def _from_mask(mask: PathLike | Tensor, kind: str | None, reference: Footage) -> Tensor:
    level = _FACE_LEVEL if kind == "face" else _BODY_LEVEL
    frames = _companion(mask, "mask", reference).frames()
    # An alpha channel is laid over black on reading, and a mask may be in any colour.
    return _stacked(backgrounds.box_of(frame.rgb().amax(0) > level) for frame in frames)


def _from_alpha(frame: Frame) -> Tensor | None:
    return None if frame.alpha is None else backgrounds.box_of(torch.from_numpy(frame.alpha > _BODY_LEVEL))


def _choose_method(reference: Footage, device: torch.device) -> str:
    first = reference.first()
    if first.alpha is not None:
        return "alpha"
    return "plain" if backgrounds.plain_background(first.thinned(reference.step).rgb(device)) is not None else "auto"


def _search(region: Region, method: str, reference: Footage, device: torch.device) -> tuple[Tensor, str]:
    find: Callable[[Tensor], Tensor | None] = backgrounds.box_on_plain
    if method == "static":
        empty = reference if region.plate is None else _companion(region.plate, "plate", reference)
        find = partial(backgrounds.box_on_plate, plate=backgrounds.median_plate(empty.previews(device)))
    elif method != "plain":
        weights = region.detector_weights
        assert weights is not None
        try:
            weights.find()
        except InputError as error:
            if method != "auto":
                raise
            others = "or use --detector static, --mask or --boxes"
            raise InputError(f"{reference.name}: has no plain background or alpha, and {error}; {others}") from None
        find, method = partial(detect, weights=weights), BODY_DETECTORS[0] if method == "auto" else method
    return _stacked(map(find, reference.previews(device)), reference.step), method


@torch.no_grad()
def find_boxes(region: Region, reference: Footage, device: torch.device) -> tuple[Tensor, str]:
    """[T or 1, 4] on the CPU, with NaN where nothing was found, and the method that was used."""
    if isinstance(region.boxes, str | os.PathLike):
        count = sum(1 for _ in reference.frames())
        return torch.from_numpy(
            read_boxes(Path(region.boxes), count, reference.height, reference.width)
        ).float(), "boxes"
    if region.boxes is not None:
        return as_boxes(region.boxes).reshape(-1, 4), "boxes"
    if region.mask is not None:
        return _from_mask(region.mask, region.kind, reference), "mask"
    if region.kind == "box":
        raise InputError("a region that is neither face nor body needs boxes or a mask")
    method = _choose_method(reference, device) if region.method == "auto" else region.method
    if method == "alpha":
        return _stacked(map(_from_alpha, reference.frames())), method
    with torch.autocast(device.type, enabled=False):
        return _search(region, method, reference, device)


def as_boxes(values: object) -> Tensor:
    try:
        boxes = torch.as_tensor(values).detach().to("cpu", torch.float32)
    except (TypeError, ValueError, RuntimeError):
        boxes = torch.empty(0)
    if not 1 <= boxes.ndim <= 3 or boxes.shape[-1] != 4:
        raise InputError("boxes must be (left, top, right, bottom) in pixels, or a list or tensor of such boxes")
    return boxes
