"""Frames per second and peak memory from H.264 files to the score, beside the peers.

    pip install ".[bench]"      (pyfvvdp and cvvdp also need the ffmpeg program)
    python benchmarks/speed.py heads|peers|forms|modules|scaling

The contenders take turns, each in its own process, and the median of the rounds is reported.
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

import torch
from clips import SIZE, make_set
from common import hardware, in_own_process, print_table

FRAMES = 120
SLOW = ("pyfvvdp", "cvvdp", "vmaf-torch")


def _measure(rows: dict[str, tuple[str, list[Path]]], given: argparse.Namespace) -> dict[str, dict[str, float]]:
    """Each row names a contender and its files. The slow peers, which take minutes, run once."""
    script, runs = str(Path(__file__).with_name("contenders.py")), {row: [] for row in rows}
    for number in range(given.rounds):
        for row, (name, files) in rows.items():
            if name not in SLOW or number == given.rounds // 2:
                runs[row].append(in_own_process(script, name, given.threads, given.device, *files))
    return {row: {key: median(run[key] for run in own) for key in own[0]} for row, own in runs.items()}


def _print(results: dict[str, dict[str, float]], *peers: str) -> None:
    rows = (
        (
            row,
            int(r["frames"]),
            *(f"{r['fps'] / x:.3g}" for x in (1, *(results[p]["fps"] for p in peers))),
            round(r["megabytes"]),
        )
        for row, r in results.items()
    )
    print_table(("", "Frames", "Frames/s", *(f"× {peer}" for peer in peers), "Peak MB"), rows)


def peers(folder: Path, given: argparse.Namespace) -> None:
    files = make_set(folder, FRAMES)
    names = ("holoqa", "holoqa with features", "fovvideovdp", "libvmaf", *SLOW, "decoding")
    _print(_measure({name: (name, files) for name in names}, given), "libvmaf", "pyfvvdp")


def heads(folder: Path, given: argparse.Namespace) -> None:
    files, names = make_set(folder, FRAMES // 2), ("holoqa", "holoqa with features", "live-r2-v1", "content", "libvmaf")
    _print(_measure({name: (name, files) for name in names}, given), "libvmaf")


def forms(folder: Path, given: argparse.Namespace) -> None:
    sets = {
        "": make_set(folder, FRAMES),
        ", 90 fps": make_set(folder, FRAMES, fps=90),
        ", 10 bits": make_set(folder, FRAMES, bits=10),
    }
    rows = {name + form: (name, files) for form, files in sets.items() for name in ("holoqa", "libvmaf")}
    _print(_measure(rows | {"holoqa, four tests": ("holoqa", make_set(folder, FRAMES, tests=4))}, given), "holoqa")


def modules(folder: Path, given: argparse.Namespace) -> None:
    files = make_set(folder, FRAMES // 2)
    _print(
        _measure({name: (name, files) for name in ("modules", "modules with features", "compiled", "pyfvvdp")}, given),
        "pyfvvdp",
    )


def scaling(folder: Path, given: argparse.Namespace) -> None:
    """Up to 4K, and up to ten times 15 s."""
    cases = [((960, 540), 120), ((1920, 1080), 120), ((3840, 2160), 120), (SIZE, 450), (SIZE, 4500)]
    rows = {f"{size[0]}×{size[1]}, {frames}": ("holoqa", make_set(folder, frames, size=size)) for size, frames in cases}
    results = zip(cases, _measure(rows, given).values(), strict=True)
    table = [
        (f"{w}×{h}", n, f"{r['fps']:.3g}", f"{1e9 / r['fps'] / w / h:.1f}", round(r["megabytes"]))
        for ((w, h), n), r in results
    ]
    print_table(("Size", "Frames", "Frames/s", "ns a pixel", "Peak MB"), table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (heads, peers, forms, modules, scaling)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts, nargs="?", default="peers")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--clips", type=Path, help="keep the clips in this folder between runs")
    arguments = parser.parse_args()
    print(f"{hardware()}; {arguments.threads} threads; {arguments.device}; torch {torch.__version__}\n")
    with tempfile.TemporaryDirectory() as scratch:
        parts[arguments.part](arguments.clips or Path(scratch), arguments)
