"""Video, images and tables, from files to tensors and back."""

from typing import TYPE_CHECKING

from xrqa_torch.lazy import lazy_names

if TYPE_CHECKING:
    from xrqa_torch.media.reading import read_clip, read_image

__all__ = ["read_clip", "read_image"]

# `xrqa --help` reads `media.options`, and should not wait for torch.
__getattr__, __dir__ = lazy_names(__name__, {"media.reading": __all__})
