"""Linear OpenEXR images, encoded for the display."""

import re
import struct
from pathlib import Path

import av
import numpy as np
import torch

from xrqa_torch.errors import InputError, warn
from xrqa_torch.media.clip import Assumptions, Clip, check_pixel_count, warn_of_transparency
from xrqa_torch.media.frame import Frame
from xrqa_torch.vision.photometry import linear_to_pq, linear_to_srgb

_MAGIC = b"v/1\x01"
_HEADER_BYTES = 2**20


def _check_size(path: Path, header: bytes) -> None:
    for found in re.finditer(rb"(?:data|display)Window\0box2i\0\x10\0\0\0(.{16})", header, re.DOTALL):
        left, top, right, bottom = struct.unpack("<4i", found[1])
        check_pixel_count(path, right - left + 1, bottom - top + 1)


def _planes(path: Path) -> tuple[np.ndarray, str]:
    """[1 or 3, and alpha, H, W] float32, and the decoder's name for the layout."""
    decoder = av.CodecContext.create("exr", "r")
    assert isinstance(decoder, av.VideoCodecContext)
    decoder.options = {"err_detect": "explode"}
    try:
        (frame,) = [*decoder.decode(av.Packet(path.read_bytes())), *decoder.decode(None)]
    except (av.FFmpegError, ValueError):
        raise InputError(f"{path}: truncated or damaged, or an EXR without plain R, G and B channels") from None
    if not (depth := re.fullmatch(r"(?:gbra?p|gray)f(16|32)le", frame.format.name)):
        raise InputError(f"{path}: an EXR must hold R, G and B, or Y, as half or full floats")
    planes = [
        np.frombuffer(memoryview(x), f"float{depth[1]}").reshape(x.height, -1)[:, : x.width] for x in frame.planes
    ]
    order = [2, 0, 1, 3][: len(planes)] if len(planes) > 1 else [0]
    return np.stack([planes[index] for index in order], dtype=np.float32), frame.format.name


def open_exr(path: Path, assume: Assumptions) -> Clip | None:
    """None if it is no EXR. 1 is the display's white, as in `PerceptualLoss(linear=True)`."""
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            return None
        _check_size(path, file.read(_HEADER_BYTES))
    planes, layout = _planes(path)
    if not np.isfinite(planes).all():
        raise InputError(f"{path}: holds NaN or infinite values")
    # EXR's colour is multiplied by alpha already.
    alpha = planes[3].clip(0, 1) if len(planes) == 4 and planes[3].min() < 1 else None
    if alpha is not None:
        warn_of_transparency(path)
    light = torch.from_numpy(planes[:3])
    if float(light.max()) > 1.001:
        warn(f"{path}: reaches {float(light.max()):.4g} times the display's white, and is clipped to it")
    light = light.clamp(0, 1)
    encoded = linear_to_srgb(light) if assume.pq_white is None else linear_to_pq(light * assume.pq_white)
    frame = Frame.from_rgb(encoded.numpy(), alpha=alpha)
    details = {"codec": "exr", "pixel_format": layout, "bits": 16 if "f16" in layout else 32}
    transfer = "sdr" if assume.pq_white is None else "pq"
    return Clip(path, frame.width, frame.height, None, 1, transfer, details, (still for still in [frame]))
