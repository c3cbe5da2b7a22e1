"""Face and body boxes, found on the reference, and the windows that follow them."""

from xrqa_torch.regions.region import Region

__all__ = ["Region"]
