"""From the decoder's frames, in any pixel format, to planes and their coding."""

import re
from pathlib import Path
from typing import Any

import av
import numpy as np
import torch

from xrqa_torch.errors import InputError, warn
from xrqa_torch.media.clip import warn_of_transparency
from xrqa_torch.media.frame import Coding, Frame, code_range
from xrqa_torch.media.options import ReadOptions

# Code points of ITU-T H.273.
_MATRIX_TAGS = {1: "bt709", 4: "fcc", 5: "bt601", 6: "bt601", 7: "smpte240m", 9: "bt2020"}
_RANGE_TAGS = {1: "limited", 2: "full"}
_UNTAGGED = 2

_PLANAR = re.compile(r"(yuv[ja]?4(20|22|40|44)p|gbra?p|gray)(\d+le)?")


def _planar_name(layout: av.VideoFormat) -> str:
    """The planar, little-endian format that holds the same samples."""
    if _PLANAR.fullmatch(layout.name):
        return layout.name
    bits = max(component.bits for component in layout.components)
    alpha = "a" if layout.has_palette or len(layout.components) in (2, 4) else ""
    depth = "" if bits <= 8 else "10le" if bits == 10 else "16le"
    if layout.is_rgb or layout.has_palette or len(layout.components) <= 2:
        return f"gbr{alpha}p{depth}"
    sampling = {(2, 2): "420", (2, 4): "422"}.get((layout.chroma_width(4), layout.chroma_height(4)), "444")
    return f"yuv{alpha}{sampling}p{depth}"


def _signature(frame: av.VideoFrame) -> tuple[Any, ...]:
    return frame.width, frame.height, frame.format.name, frame.colorspace, frame.color_range


def _is_mirrored(frame: av.VideoFrame) -> bool:
    matrix = frame.side_data.get("DISPLAYMATRIX")
    return matrix is not None and np.linalg.det(np.frombuffer(bytes(matrix), np.int32).reshape(3, 3)[:2, :2]) < 0


class PlaneReader:
    """Turns the frames of one stream into upright `Frame`s, with the colour and depth that the first declares."""

    def __init__(self, path: Path, first: av.VideoFrame, options: ReadOptions) -> None:
        self.path = path
        self._signature = _signature(first)
        if first.format.is_bayer or re.search(r"f(16|32)|xyz", first.format.name):
            raise InputError(f"{path}: the pixel format {first.format.name} is not supported")
        if first.rotation % 90:
            raise InputError(f"{path}: is tagged with a rotation of {first.rotation}°, which is no right angle")
        if _is_mirrored(first):
            raise InputError(
                f"{path}: is tagged to be shown mirrored, which is not supported; encode it as it is shown"
            )
        self._turns = first.rotation // 90 % 4
        self._layout = av.VideoFormat(_planar_name(first.format))
        self._bits = self._layout.components[0].bits
        self._start = first.time or 0.0
        self._transparent = False
        self.details: dict[str, Any] = {"pixel_format": first.format.name, "bits": self._bits}
        self._coding = self._read_coding(first, options)

    def _read_coding(self, first: av.VideoFrame, options: ReadOptions) -> Coding:
        ycbcr = self._layout.name.startswith("yuv")
        tagged_range = "full" if self._layout.name.startswith("yuvj") else _RANGE_TAGS.get(first.color_range)
        if not ycbcr:
            grey = self._layout.name.startswith("gray")
            self.details["range"] = (tagged_range or options.assume_range or "full") if grey else "full"
            black, white = code_range(self._bits, self.details["range"] == "full")
            return Coding.rgb(white, black)

        if first.colorspace != _UNTAGGED and first.colorspace not in _MATRIX_TAGS:
            raise InputError(f"{self.path}: the colour matrix with H.273 code {first.colorspace} is not supported")
        known = {
            "matrix": _MATRIX_TAGS.get(first.colorspace) or options.assume_matrix,
            "range": tagged_range or options.assume_range,
        }
        usual = {"matrix": "bt709" if first.width >= 1280 or first.height >= 720 else "bt601", "range": "limited"}
        self.details |= {key: value or usual[key] for key, value in known.items()}
        if guessed := [key for key, value in known.items() if value is None]:
            self.details["guessed"] = guessed
            taken, flags = ", ".join(usual[key] for key in guessed), ", ".join(f"--assume-{key}" for key in guessed)
            warn(f"{self.path}: no colour {' or '.join(guessed)} tag, so read as {taken} (to choose: {flags})")
        halved = self._layout.chroma_width(2) == 1, self._layout.chroma_height(2) == 1
        return Coding.ycbcr(self.details["matrix"], self._bits, self.details["range"] == "full", *halved)

    def __call__(self, decoded: av.VideoFrame) -> Frame:
        if _signature(decoded) != self._signature:
            raise InputError(f"{self.path}: the frame size, pixel format or colour tags change within the stream")
        time = None if decoded.time is None else decoded.time - self._start
        if decoded.format.name != self._layout.name:
            # Only the layout may change, so the range is pinned on both sides.
            pinned = decoded.color_range
            decoded = decoded.reformat(format=self._layout.name, src_color_range=pinned, dst_color_range=pinned)
        dtype = np.uint8 if self._bits == 8 else np.uint16
        planes = [np.frombuffer(memoryview(plane), dtype).reshape(plane.height, -1) for plane in decoded.planes]
        if self._layout.is_rgb:
            planes[:3] = planes[2], planes[0], planes[1]
        frame = Frame(tuple(planes[:3] if len(planes) > 1 else planes * 3), decoded.width, self._coding, time)

        opaque = (1 << self._bits) - 1
        alpha = planes[3][:, : frame.width] if len(planes) == 4 else None
        if alpha is not None and alpha.min() < opaque:
            if not self._transparent:
                self._transparent = True
                warn_of_transparency(self.path)
            cover = alpha.astype(np.float32) / opaque
            frame = Frame.from_rgb(frame.rgb().numpy() * cover, time, cover)
        if self._turns:
            turned = None if frame.alpha is None else np.rot90(frame.alpha, self._turns)
            frame = Frame.from_rgb(torch.rot90(frame.rgb(), self._turns, (1, 2)).numpy(), time, turned)
        return frame
