"""Linear OpenEXR images, encoded for the display."""

import io
import re
from collections.abc import Collection
from contextlib import redirect_stdout
from pathlib import Path
from threading import Lock

import numpy as np
import torch
import torch.nn.functional as F

from xrqa_torch.errors import InputError, warn
from xrqa_torch.media.clip import Clip, check_pixel_count, warn_of_transparency
from xrqa_torch.media.frame import Frame
from xrqa_torch.media.options import ReadOptions
from xrqa_torch.vision.photometry import linear_to_pq, linear_to_srgb

_MAGIC = b"v/1\x01"
_silencing = Lock()


def _colour_names(path: Path, names: Collection[str]) -> list[str]:
    """Of the plain colour channels, or else of the only layer that has colour, or of Blender's combined pass."""
    layers = [
        name[:-1] for name in names if re.fullmatch(r"(.*\.)?R", name) and {name[:-1] + x for x in "GB"} <= set(names)
    ]
    chosen = [""] if "" in layers else [layer for layer in layers if "Combined" in layer] or layers
    if not chosen and "Y" in names and "RY" not in names:
        return ["Y"] * 3 + ["A"] * ("A" in names)
    if len(chosen) != 1:
        raise InputError(f"{path}: needs one set of R, G and B, or Y, and has {', '.join(sorted(names)[:12])}")
    return [chosen[0] + x for x in "RGBA" if chosen[0] + x in names]


def _planes(path: Path) -> np.ndarray:
    """[3 or 4, H, W] floats that fill the display window."""
    import OpenEXR

    try:
        # From a stream, since the library would take a name in one encoding only.
        with path.open("rb") as file:
            headers = [part.header for part in OpenEXR.File(file, header_only=True).parts]
        windows = [np.array(headers[0][name], np.int64) for name in ("dataWindow", "displayWindow")]
        for first, last in [*windows, *(np.array(header["dataWindow"], np.int64) for header in headers[1:])]:
            check_pixel_count(path, *(last - first + 1).tolist())
        # It prints what is wrong with the pixels to standard output, which is for results.
        with path.open("rb") as file, _silencing, redirect_stdout(io.StringIO()):
            channels = OpenEXR.File(file, separate_channels=True).parts[0].channels
    except InputError:
        raise
    except Exception:  # Each kind of damage has an error type of its own.
        raise InputError(f"{path}: truncated or damaged image") from None
    planes = [channels[name].pixels for name in _colour_names(path, list(channels))]
    if any(plane.dtype.kind != "f" or plane.shape != planes[0].shape for plane in planes):
        raise InputError(f"{path}: an EXR's colour must be flat half or full floats")
    # A renderer may store only the part that has anything in it, or a margin beyond the picture.
    (left, top), (right, bottom) = (windows[0][0] - windows[1][0]).tolist(), (windows[1][1] - windows[0][1]).tolist()
    return F.pad(torch.from_numpy(np.stack(planes)), (left, right, top, bottom)).numpy()


def open_exr(path: Path, options: ReadOptions) -> Clip | None:
    """None if it is no EXR. 1 is the display's white, as in `PerceptualLoss(linear=True)`."""
    with path.open("rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            return None
    stored = _planes(path)
    planes = stored.astype(np.float32)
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
    encoded = linear_to_srgb(light) if options.pq_white is None else linear_to_pq(light * options.pq_white)
    frame = Frame.from_rgb(encoded.numpy(), alpha=alpha)
    details = {"codec": "exr", "pixel_format": stored.dtype.name, "bits": 8 * stored.itemsize}
    transfer = "sdr" if options.pq_white is None else "pq"
    return Clip(path, frame.width, frame.height, None, 1, transfer, details, (still for still in [frame]))
