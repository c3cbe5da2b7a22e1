"""The default score along six ladders of distortion, and the fused path's distance from the modules.

    python benchmarks/ladders.py CLIP...            30 fps clips: the ladders
    python benchmarks/ladders.py CLIP... --ref REF  these clips against REF: the distance

The exit status is 1 if a score fails to fall at some step, or a distance is beyond 1% plus 2e-3.
"""

import argparse
import sys
from itertools import pairwise
from pathlib import Path

import torch
from common import print_table
from torch import Tensor

from xrqa_torch.functional import holoqa
from xrqa_torch.functional.statistics import Clips
from xrqa_torch.kernels.stream import FusedStream
from xrqa_torch.media.frame import stack_frames
from xrqa_torch.media.reading import open_clip, read_clip
from xrqa_torch.models.band_metric import Statistics
from xrqa_torch.models.holoqa import HoloQAModel
from xrqa_torch.models.streams import ModuleStream
from xrqa_torch.simulation.distortions import LADDERS


def climb(path: Path, device: str) -> bool:
    clip = read_clip(path)[None]

    def score(test: Tensor) -> float:
        return float(holoqa(test.to(device), clip.to(device)))

    identical = score(clip)
    scores = {
        name: [score(distort(clip[0], step)[None]) for step in steps] for name, (distort, steps) in LADDERS.items()
    }
    print(f"\n{path.name}: identical input scores {identical}")
    rows = (
        (name, ", ".join(f"{s:g}" for s in LADDERS[name][1]), ", ".join(f"{s:.1f}" for s in row))
        for name, row in scores.items()
    )
    print_table(("distortion", "steps", "scores"), rows)
    return identical == 100 and all(a > b for row in scores.values() for a, b in pairwise([identical, *row]))


def compare(test: Path, reference: Path) -> bool:
    with open_clip(test) as first, open_clip(reference) as second:
        frames = list(first.frames), list(second.frames)
    model = HoloQAModel(fps=second.fps)
    stream = ModuleStream(model)
    parts = [stream.measure(*chunk) for chunk in Clips(*map(stack_frames, frames), None).chunks()]

    def outputs(statistics: Statistics) -> Tensor:
        return torch.cat([model.features(statistics)[0], model.frame_scores(statistics)[0]])

    expected = outputs(Statistics.join(parts, dim=1))
    fused = [outputs(FusedStream(model, first.height, first.width, size).measure(*frames, None)) for size in (1, 4, 7)]
    share = max(float(((result - expected).abs() / (0.01 * expected.abs() + 2e-3)).max()) for result in fused)
    print(f"{test.name}, {first.width}×{first.height}: features and frame scores use {share:.1%} of the tolerance")
    return share <= 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("clips", type=Path, nargs="+")
    parser.add_argument("--ref", type=Path)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    passed = [
        compare(clip, arguments.ref) if arguments.ref else climb(clip, arguments.device) for clip in arguments.clips
    ]
    sys.exit(not all(passed))
