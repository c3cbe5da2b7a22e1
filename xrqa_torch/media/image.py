"""Still images: upright, at their full bit depth, laid over black."""

from pathlib import Path

import av
import numpy as np
from PIL import Image, ImageFile, UnidentifiedImageError

from xrqa_torch.errors import InputError
from xrqa_torch.media.clip import MOST_PIXELS, Clip, check_pixel_count, warn_of_transparency
from xrqa_torch.media.frame import Frame

_FORMATS = ("PNG", "JPEG", "WEBP", "TIFF", "BMP")
_BITS_PER_SAMPLE, _ORIENTATION = 258, 274
# For each EXIF orientation: whether to mirror left to right, and then how many quarter turns anticlockwise.
_UPRIGHT = {2: (True, 0), 3: (False, 2), 4: (True, 2), 5: (True, 1), 6: (False, 3), 7: (True, 3), 8: (False, 1)}


def _is_deep_colour(image: ImageFile.ImageFile) -> bool:
    """Pillow would cut these to 8 bits."""
    if image.mode not in ("RGB", "RGBA"):
        return False
    if image.format == "TIFF":
        return np.max(image.getexif().get(_BITS_PER_SAMPLE, 8)) > 8
    return image.format == "PNG" and ";16" in str(image.tile[0].args)


def _pixels(path: Path, image: ImageFile.ImageFile) -> np.ndarray:
    """[H, W, C] unsigned integers, as stored: grey, RGB or RGBA."""
    if _is_deep_colour(image):
        decoder = av.CodecContext.create(str(image.format).lower(), "r")
        assert isinstance(decoder, av.VideoCodecContext)
        (frame,) = [*decoder.decode(av.Packet(path.read_bytes())), *decoder.decode(None)]
        return frame.to_ndarray(format="rgba64le" if image.mode == "RGBA" else "rgb48le")
    if image.mode.startswith("I;16"):
        return np.asarray(image).astype(np.uint16)[..., None]
    if image.mode in ("I", "F"):
        raise InputError(f"{path}: has 32-bit samples, whose range is unknown; save it with 8 or 16 bits")
    return np.asarray(image.convert("RGBA" if image.has_transparency_data else "RGB"))


def _upright_frame(path: Path, pixels: np.ndarray, orientation: int) -> Frame:
    mirror, turns = _UPRIGHT.get(orientation, (False, 0))
    planes = np.moveaxis(np.rot90(pixels[:, ::-1] if mirror else pixels, turns), -1, 0)
    opaque = np.iinfo(pixels.dtype).max
    if len(planes) == 4 and planes[3].min() < opaque:
        warn_of_transparency(path)
        cover = planes[3] / np.float32(opaque)
        return Frame.from_rgb(planes[:3] / np.float32(opaque) * cover, alpha=cover)
    return Frame.from_rgb(planes[:3])


def open_image(path: Path) -> Clip | None:
    """None if the file is in no still-image format."""
    try:
        with Image.open(path, formats=_FORMATS) as image:
            check_pixel_count(path, *image.size)
            if image.format == "PNG" and getattr(image, "is_animated", False):
                return None
            # The further pictures of a camera's JPEG are previews and depth maps.
            if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
                raise InputError(f"{path}: holds several pictures; save one image, or a video")
            pixels = _pixels(path, image)
            # Pillow turns a TIFF upright as it loads it, and drops the tag.
            frame = _upright_frame(path, pixels, image.getexif().get(_ORIENTATION, 1))
            details = {"codec": str(image.format).lower(), "pixel_format": image.mode, "bits": 8 * pixels.itemsize}
    except UnidentifiedImageError:
        return None
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: permission denied") from None
    except Image.DecompressionBombError:
        raise InputError(f"{path}: is above the limit of {MOST_PIXELS:,} pixels a frame") from None
    except (OSError, SyntaxError, ValueError, av.FFmpegError) as error:
        raise InputError(f"{path}: truncated or damaged image ({error})") from None
    return Clip(path, frame.width, frame.height, None, 1, None, details, (still for still in [frame]))
