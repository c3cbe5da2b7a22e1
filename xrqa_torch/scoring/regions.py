"""Finding the region of a reference file, once for all its tests."""

import json

import torch
from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.regions import track_of
from xrqa_torch.media.options import ReadOptions
from xrqa_torch.media.reading import clip_hash
from xrqa_torch.regions import Region
from xrqa_torch.regions.finding import find_boxes as search
from xrqa_torch.regions.footage import Footage
from xrqa_torch.regions.track import Track

_MOST_REMEMBERED = 256
# Many tests share a reference, and searching it takes longer than scoring it.
_remembered: dict[str, tuple[Tensor, str]] = {}


def track_file(reference: PathLike, region: Region, reading: ReadOptions, device: torch.device) -> Track:
    footage = Footage.of_file(reference, reading)
    key = json.dumps([clip_hash(reference), region.fingerprint(), repr(reading), device.type])
    if (found := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = search(region, footage, device)
    return track_of(found, region, footage)
