"""Writing images and videos, atomically and with their colour tags."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike, atomic_output

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".tif", ".tiff", ".bmp")
VIDEO_SUFFIXES = (".mp4", ".mkv", ".mov")
_BT709, _LIMITED_RANGE = 1, 1


def check_suffix(path: PathLike, allowed: tuple[str, ...]) -> None:
    if Path(path).suffix.lower() not in allowed:
        raise InputError(f"{path}: the name must end in one of {', '.join(allowed)}")


def _bytes(image: Tensor) -> np.ndarray:
    """[C, H, W], uint8 or floats in 0..1, to [H, W, C] uint8."""
    if image.is_floating_point():
        image = (image.detach().clamp(0, 1) * 255).round().to(torch.uint8)
    return image.permute(1, 2, 0).contiguous().cpu().numpy()


def write_image(path: PathLike, image: Tensor) -> None:
    """Save [1 or 3, H, W], uint8 or floats in 0..1, with 8 bits."""
    check_suffix(path, IMAGE_SUFFIXES)
    pixels = _bytes(image)
    with atomic_output(path) as partial:
        Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels).save(partial)


@contextmanager
def video_writer(
    path: PathLike, fps: float, crf: int = 18, pixel_format: str = "yuv420p", preset: str = "veryfast"
) -> Iterator[Callable[[Tensor], None]]:
    """A function that appends frames [3, H, W] to an H.264 file in BT.709. `crf=0` is lossless after conversion."""
    check_suffix(path, VIDEO_SUFFIXES)
    with atomic_output(path) as partial, av.open(f"file:{partial.absolute()}", "w") as container:
        rate = Fraction(fps).limit_denominator(1001)
        stream = container.add_stream("libx264", rate, {"crf": str(crf), "preset": preset})
        codec = stream.codec_context
        codec.colorspace = codec.color_primaries = codec.color_trc = _BT709
        codec.color_range = _LIMITED_RANGE

        def append(image: Tensor) -> None:
            frame = av.VideoFrame.from_ndarray(_bytes(image), format="rgb24")
            if not codec.is_open:
                stream.width, stream.height = frame.width, frame.height
                # Halved chroma needs even sizes.
                odd = frame.width % 2 or frame.height % 2
                stream.pix_fmt = pixel_format.replace("420", "444") if odd else pixel_format
            converted = frame.reformat(format=stream.pix_fmt, dst_colorspace=_BT709, dst_color_range=_LIMITED_RANGE)
            container.mux(stream.encode(converted))

        yield append
        container.mux(stream.encode(None))


def write_video(path: PathLike, frames: Iterable[Tensor], fps: float, crf: int = 18, **encoding: str) -> None:
    """Save frames [3, H, W] through `video_writer`, whose options `encoding` holds."""
    with video_writer(path, fps, crf, **encoding) as append:
        for frame in frames:
            append(frame)


def picture_suffixes(fps: float | None) -> tuple[str, ...]:
    return IMAGE_SUFFIXES if fps is None else VIDEO_SUFFIXES


def write_pictures(path: PathLike, pictures: Iterable[Tensor], fps: float | None) -> None:
    """A video, or without `fps` the one image."""
    if fps is None:
        write_image(path, *pictures)
    else:
        write_video(path, pictures, fps)
