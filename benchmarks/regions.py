"""The boxes against exact masks.

    python benchmarks/regions.py CLIP...      beside each NAME.mkv, NAME_mask.mkv: 0 background, 128 body, 255 head

The exit status is 1 if on any frame the body's IoU is below 0.9, or the face leaves the head's box grown by 10%.
"""

import sys
from pathlib import Path

import torch
from common import print_table
from torchvision.ops import box_iou, masks_to_boxes

from xrqa_torch.functional import find_boxes
from xrqa_torch.media.reading import read_clip


def check(path: Path) -> tuple[str, str, str, bool]:
    clip, labels = read_clip(path)[None], read_clip(path.with_stem(f"{path.stem}_mask"))[0]
    body, head = (masks_to_boxes(labels > level) + torch.tensor([0, 0, 1, 1]) for level in (0.25, 0.75))
    iou = box_iou(find_boxes(clip, "body")[0], body).diagonal()
    outwards = torch.tensor([-1, -1, 1, 1])
    beyond = (find_boxes(clip, "face")[0] - head) * outwards / (head[:, 2:] - head[:, :2]).repeat(1, 2)
    return path.name, f"{iou.min():.3f}", f"{beyond.max():+.1%}", bool(iou.min() >= 0.9 and beyond.max() <= 0.1)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    rows = [check(Path(name)) for name in sys.argv[1:]]
    print_table(("clip", "lowest body IoU", "face furthest beyond the head", "passed"), rows)
    sys.exit(not all(row[-1] for row in rows))
