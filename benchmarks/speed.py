"""Frames per second and peak memory from two 1800×1920 H.264 files to the score, beside the peers.

    pip install ".[bench]"      (pyfvvdp also needs the ffmpeg program)
    python benchmarks/speed.py

The contenders take turns, each in its own process, and the median of the rounds is reported.
"""

import argparse
import tempfile
from itertools import cycle, islice
from pathlib import Path
from statistics import median

import torch
from common import hardware, in_own_process, print_table
from contenders import CONTENDERS

from xrqa_torch.media.writing import write_video
from xrqa_torch.simulation.puppet import puppet_frames

WIDTH, HEIGHT, FPS = 1800, 1920, 30
CRFS = {"test": 30, "reference": 14}


def make_pair(folder: Path, frames: int) -> list[Path]:
    """A second of the drawn figure, played back and forth. Files that are there already are kept."""
    paths = [folder / f"{name}_{frames}.mp4" for name in CRFS]
    if not all(path.exists() for path in paths):
        margin = (HEIGHT - WIDTH) // 2
        drawn = [(frame[..., margin:-margin] * 255).round().to(torch.uint8) for frame in puppet_frames(FPS, HEIGHT)]
        for path, crf in zip(paths, CRFS.values(), strict=True):
            write_video(path, islice(cycle(drawn + drawn[::-1]), frames), FPS, crf)
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--frames", type=int, default=120)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--clips", type=Path, help="keep the clips in this folder between runs")
    arguments = parser.parse_args()

    def run(name: str, pair: list[Path]) -> dict[str, float]:
        script = str(Path(__file__).with_name("contenders.py"))
        return in_own_process(script, name, *pair, arguments.threads, arguments.device)

    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.clips or Path(scratch)
        pair, long_pair = make_pair(folder, arguments.frames), make_pair(folder, 10 * arguments.frames)
        rounds = [{name: run(name, pair) for name in CONTENDERS} for _ in range(arguments.rounds)]
        long = run("holoqa", long_pair)

    results = {name: {key: median(r[name][key] for r in rounds) for key in long} for name in CONTENDERS}
    results["holoqa, ten times as long"] = long
    print(f"{hardware()}; {arguments.threads} threads; {arguments.device}; torch {torch.__version__}\n")
    peers = ("libvmaf", "pyfvvdp")
    print_table(
        ("", "frames", "frames/s", *(f"× {peer}" for peer in peers), "peak MB"),
        (
            (
                name,
                int(r["frames"]),
                f"{r['fps']:.3g}",
                *(f"{r['fps'] / results[p]['fps']:.3g}" for p in peers),
                round(r["megabytes"]),
            )
            for name, r in results.items()
        ),
    )


if __name__ == "__main__":
    main()
