"""Fit HoloQA's default head on LIVE Release 2, and measure it on content that each fit has not seen.

    python scripts/fit_default_head.py LIVE/labels.csv [--write]

The table has the columns test, reference, dmos and content. `--write` replaces the head that the package ships.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.stats import spearmanr

from xrqa_torch.evaluation import content_splits
from xrqa_torch.functional.statistics import measure
from xrqa_torch.media.reading import read_clip
from xrqa_torch.media.tables import Table, read_table
from xrqa_torch.models.band_metric import Statistics
from xrqa_torch.models.holoqa import HoloQAModel
from xrqa_torch.models.holoqa.head import MonotoneHead

SHIPPED = Path(__file__).parents[1] / "xrqa_torch" / "models" / "holoqa" / "default_head.json"
PARAMETERS = ("entropy_weight", "masking_weight", "exponent")


def measure_pairs(table: Table) -> Statistics:
    model = HoloQAModel("standard_fhd")  # LIVE was rated on a desktop monitor.
    pairs = zip(table.text("test"), table.text("reference"), strict=True)
    images = ([read_clip(table.path.parent / name)[None] for name in pair] for pair in pairs)
    return Statistics.join([measure(model, test, reference, None) for test, reference in images], dim=0)


def predict(parameters: np.ndarray, statistics: Statistics, rows: np.ndarray) -> np.ndarray:
    head = MonotoneHead(*parameters.tolist())
    return head(statistics.bands[rows, 0, ..., 0].double(), statistics.colour[rows, 0].double()).numpy()


def fit(statistics: Statistics, dmos: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Least squares, on a scale where a DMOS of 0 is 100 and the worst of these rows is 0."""
    quality = 100 * (1 - dmos[rows] / dmos[rows].max())
    bounds = ([0, 0, 1], np.inf)
    return least_squares(lambda guess: predict(guess, statistics, rows) - quality, [0.1, 0.1, 1.5], bounds=bounds).x


def held_out_srcc(statistics: Statistics, dmos: np.ndarray, contents: list[str], splits: int) -> list[float]:
    return [
        -spearmanr(predict(fit(statistics, dmos, train), statistics, test), dmos[test]).statistic
        for train, test in content_splits(contents, splits)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("labels", type=Path)
    parser.add_argument("--splits", type=int, default=100)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()

    table = read_table(arguments.labels)
    statistics, dmos = measure_pairs(table), table.numbers("dmos", complete=True)
    low, median, high = np.percentile(
        held_out_srcc(statistics, dmos, table.text("content"), arguments.splits), [5, 50, 95]
    )
    print(f"SRCC on unseen content over {arguments.splits} splits: median {median:.4f}, 5% {low:.4f}, 95% {high:.4f}")
    parameters = dict(zip(PARAMETERS, fit(statistics, dmos, np.arange(len(dmos))).round(5).tolist(), strict=True))
    print(f"Fitted on all {len(dmos)} pairs: {parameters}")
    if arguments.write:
        head = {
            "name": "live-r2-v1",
            "fitted_on": f"{len(dmos)} blur and JPEG stills of LIVE Release 2 (Sheikh, Wang, Cormack and Bovik)",
            "parameters": parameters,
        }
        SHIPPED.write_text(json.dumps(head, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
