"""How well HoloQA's heads and their peers agree with people: the SRCC on each rated set, and nine threshold tests.

    python benchmarks/agreement.py LIVE=live/labels.csv TID2013=tid/labels.csv Shading=shading/labels.csv
    python benchmarks/agreement.py --thresholds thresholds.py --metric contrast-v1,live-r2-v1

Each table has the columns test, reference, and mos or dmos. A row is seen on standard_fhd, unless the table gives its
display as ppd and peak. The module after --thresholds implements the tests of Hammou et al. (PsyBench-QM): it has
TESTS, and alignment(name, metric) for a metric(test, reference, ppd, fps, peak) on sRGB arrays [T, H, W, 3].
"""

import argparse
import runpy
from functools import partial
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from common import print_table, report
from scipy.stats import spearmanr

from xrqa_torch import Display, functional
from xrqa_torch.functional.holoqa_config import HEADS
from xrqa_torch.functional.layout import Pixels
from xrqa_torch.functional.registry import find_metric
from xrqa_torch.media.frame import stack_frames
from xrqa_torch.media.reading import open_clip
from xrqa_torch.media.tables import read_table
from xrqa_torch.vision.display import monitor_with

PEERS = ("fovvideovdp", "mdsi", "haarpsi", "psnr")


def quality(name: str, test: Pixels, reference: Pixels, display: Display, fps: float | None, dim_order: str) -> float:
    """Higher is better."""
    if name in HEADS or name == "fovvideovdp":
        function = partial(functional.holoqa, head=name) if name in HEADS else functional.fovvideovdp
        return float(function(test, reference, fps, display, dim_order=dim_order))
    score = float(functional.baseline(test, reference, name, dim_order=dim_order))
    return score if find_metric(name).higher_is_better else -score


def on_ratings(path: Path, names: list[str]) -> list[float]:
    table, scores = read_table(path), []
    displays = [Display.load("standard_fhd")] * len(table)
    if "ppd" in table:
        displays = list(map(monitor_with, table.numbers("ppd"), table.numbers("peak")))
    for test, reference, display in zip(table.paths("test"), table.paths("reference"), displays, strict=True):
        with open_clip(test) as ours, open_clip(reference) as theirs:
            pair = [stack_frames(list(clip.frames)) for clip in (ours, theirs)]
        scores.append([quality(name, *pair, display, theirs.fps, "BCTHW") for name in names])
    ratings = table.numbers("mos") if "mos" in table else -table.numbers("dmos")
    return [spearmanr(column, ratings).statistic for column in np.transpose(scores)]


def on_stimulus(name: str, test: np.ndarray, reference: np.ndarray, ppd: float, fps: float, peak: float) -> float:
    return quality(name, test, reference, monitor_with(ppd, peak), fps, "THWC")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", metavar="NAME=TABLE")
    parser.add_argument("--thresholds", type=Path)
    parser.add_argument("--metric", default=",".join((*HEADS, *PEERS)), help="heads and baselines, with commas")
    given = parser.parse_args()
    names, columns = given.metric.split(","), {}
    for title, path in (entry.split("=", 1) for entry in given.sets):
        columns[title] = on_ratings(Path(path), names)
        report(f"{title}: {np.round(columns[title], 4).tolist()}")
    if given.thresholds:
        module = runpy.run_path(str(given.thresholds))
        for test in module["TESTS"]:
            columns[test] = [module["alignment"](test, partial(on_stimulus, name)) for name in names]
            report(f"{test}: {np.round(columns[test], 3).tolist()}")
        columns["Mean of the tests"] = list(map(fmean, zip(*(columns[x] for x in module["TESTS"]), strict=True)))
    print_table(
        ("", *columns), ((name, *(f"{x[row]:.3f}" for x in columns.values())) for row, name in enumerate(names))
    )


if __name__ == "__main__":
    main()
