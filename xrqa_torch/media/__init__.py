"""Video, images and tables, from files to tensors and back."""

from xrqa_torch.media.reading import read_clip, read_image

__all__ = ["read_clip", "read_image"]
