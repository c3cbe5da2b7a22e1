"""Fit one of HoloQA's heads, and measure it on contents that each fit has not seen.

    python scripts/fit_heads.py contrast-v1 LIVE/labels.csv [--write]
    python scripts/fit_heads.py content LIVE/labels.csv [--write]
    python scripts/fit_heads.py live-r2-v1 LIVE/labels.csv

LIVE's table has the columns test, reference, dmos and content; live-r2-v1 takes its blur and JPEG rows alone.
`--write` replaces the numbers that the package ships. A released head never changes, so a new fit needs a new name.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares, minimize
from scipy.stats import rankdata, spearmanr
from torch import Tensor

from xrqa_torch import Display
from xrqa_torch.evaluation import content_splits
from xrqa_torch.functional.contrast_scores import contrast_distances
from xrqa_torch.functional.statistics import Clips, measure
from xrqa_torch.media.reading import read_clip
from xrqa_torch.media.tables import Table, read_table
from xrqa_torch.models.band_metric import Statistics
from xrqa_torch.models.holoqa import HoloQAModel
from xrqa_torch.models.holoqa.content_head import ContentExpert
from xrqa_torch.models.holoqa.contrast import ContrastModel
from xrqa_torch.models.holoqa.contrast_head import ContrastHead
from xrqa_torch.models.holoqa.head import MonotoneHead
from xrqa_torch.vision.cells import Energies

SHIPPED = Path(__file__).parents[1] / "xrqa_torch" / "models" / "holoqa"
LIVE = "LIVE Release 2 (Sheikh, Wang, Cormack and Bovik)"
# LIVE was rated on a desktop monitor.
MONITOR = "standard_fhd"
START = {"lost": 0.06, "gained": 0.006, "changed": 0.05, "masking_onset": 0.3, "threshold": 0.3, "saturation": 0.1}
START |= {"colour": 1.0, "cast": 1.0, "peak_weight": 1.5, "exponent": 1.0}
CELLS_PER_BAND = 320
FOLDS = 5

Parameters = dict[str, float]


def pairs(table: Table) -> Iterator[tuple[Tensor, Tensor]]:
    """Each row's test and reference, as [1, 3, 1, H, W]."""
    for test, reference in zip(table.paths("test"), table.paths("reference"), strict=True):
        yield read_clip(test)[None], read_clip(reference)[None]


def quality(dmos: np.ndarray) -> np.ndarray:
    """On a scale where a DMOS of 0 is 100 and the worst of these rows is 0."""
    return 100 * (1 - dmos / dmos.max())


class Cells(NamedTuple):
    """A sample of some frames' cells, which stands for them all: `energies` [3, N, channels, cells] for each band."""

    energies: list[Tensor]
    shares: list[Tensor]
    level: Tensor

    def distances(self, head: ContrastHead, rows: np.ndarray | slice = slice(None)) -> Tensor:
        damage = [head.damage(Energies(*band[:, rows]), band is self.energies[-1]) for band in self.energies]
        return head.pool(damage, self.level[rows], [share[rows] for share in self.shares])

    @classmethod
    def join(cls, parts: list["Cells"]) -> "Cells":
        energies, shares, levels = zip(*parts, strict=True)
        bands = [torch.cat(band, 1) for band in zip(*energies, strict=True)]
        return cls(bands, [torch.cat(band) for band in zip(*shares, strict=True)], torch.cat(levels))


def sample_cells(model: ContrastModel, test: Tensor, reference: Tensor) -> Cells:
    """Damaged cells are drawn more often and count for less, so that a rare gross fault is not missed."""
    channels = (model.channels(x)[0] for x in model.encoded(test, reference))
    sample = Cells([], [], torch.empty(0))
    for band, (found, level) in enumerate(model.energies(*channels, None)):
        area = model.shares(band, test.shape[-2:], test).flatten()
        damage = ContrastHead(**START).damage(found)[0].flatten(1) + 1e-20
        order = damage.argsort(1)
        chance = (0.5 * area + 0.5 * area * damage / (area * damage).sum(1, keepdim=True)).gather(1, order)
        marks = ((torch.arange(CELLS_PER_BAND) + 0.5) / CELLS_PER_BAND).repeat(len(chance), 1)
        drawn = torch.searchsorted(chance.cumsum(1), marks).clamp(max=len(area) - 1)
        cells, energies = order.gather(1, drawn), torch.stack(found)[:, 0].flatten(-2).transpose(1, 2)
        shares = area[cells] / chance.gather(1, drawn)
        sample.energies.append(energies.take_along_dim(cells[None, :, None], -1))
        sample.shares.append(shares / shares.sum(1, keepdim=True))
        if level is not None:
            sample = sample._replace(level=level[0].flatten(1).gather(1, cells))
    return sample


def fit_cells(cells: Cells, dmos: np.ndarray, rows: np.ndarray) -> Parameters:
    """The order of the rows counts most. The fit to the ratings themselves sets the scale."""
    names = list(START)
    start = torch.tensor([START[name] for name in names]).log()
    ranks, wanted = (torch.tensor(x).float() for x in (rankdata(dmos[rows]) / len(rows), quality(dmos[rows]) / 100))

    def loss(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        guess = torch.tensor(logarithms, dtype=torch.float32, requires_grad=True)
        head = ContrastHead(**dict(zip(names, guess.exp(), strict=True)))
        distances = cells.distances(head, rows) + 1e-6
        spread = distances.log() / distances.log().std()
        soft_ranks = torch.sigmoid(8 * (spread[:, None] - spread)).mean(1)
        total = 270 * (soft_ranks - ranks).square().mean() + 4 * (head.score(distances) / 100 - wanted).square().mean()
        # LIVE says little of some numbers, and this keeps those near their start.
        total = total + 0.01 * (guess - start).square().sum()
        total.backward()
        return total.item(), guess.grad.double().numpy()

    found = minimize(loss, start.numpy(), jac=True, method="L-BFGS-B", options={"maxiter": 60})
    return dict(zip(names, np.exp(found.x).tolist(), strict=True))


def out_of_fold(table: Table, predict: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Each row's score from a fit that saw nothing of its content. `predict` takes the rows to fit and to score."""
    fold = np.unique(table.text("content"), return_inverse=True)[1] % FOLDS
    scores = np.empty(len(table))
    for number in range(FOLDS):
        scores[fold == number] = predict(np.flatnonzero(fold != number), np.flatnonzero(fold == number))
    return scores


def fit_contrast(table: Table) -> tuple[Parameters, str]:
    model, dmos = ContrastModel(MONITOR), table.numbers("dmos", complete=True)
    cells = Cells.join([sample_cells(model, test, reference) for test, reference in pairs(table)])

    def score(fitted: np.ndarray, scored: np.ndarray) -> np.ndarray:
        head = ContrastHead(**fit_cells(cells, dmos, fitted))
        return head.score(cells.distances(head, scored)).numpy()

    print(f"SRCC on unseen contents: {-spearmanr(out_of_fold(table, score), dmos).statistic:.4f}")
    return fit_cells(cells, dmos, np.arange(len(dmos))), f"{len(dmos)} stills of {LIVE}"


def fit_content(table: Table) -> tuple[Parameters, str]:
    """The expert's difference, as a power of it, is put on the scale of the default head's distance."""
    model, expert, dmos = ContrastModel(MONITOR), ContentExpert(Display.load(MONITOR)), table.numbers("dmos", True)
    measured = [
        (
            float(contrast_distances(model, Clips(test, reference, None))),
            float(expert.difference(test[:, :, 0], reference[:, :, 0])),
        )
        for test, reference in pairs(table)
    ]
    distances, differences = torch.tensor(measured, dtype=torch.float64).T

    def fit(rows: np.ndarray) -> Parameters:
        def errors(guess: np.ndarray) -> np.ndarray:
            return model.head.score(guess[0] * differences[rows] ** guess[1]).numpy() - quality(dmos[rows])

        return dict(zip(("gain", "power"), least_squares(errors, [3, 1]).x.tolist(), strict=True))

    def score(fitted: np.ndarray, scored: np.ndarray) -> np.ndarray:
        return model.head.score(ContentExpert(model.display, **fit(fitted)).mix(distances[None], differences[None]))[
            0, scored
        ].numpy()

    print(f"SRCC on unseen contents: {-spearmanr(out_of_fold(table, score), dmos).statistic:.4f}")
    return fit(np.arange(len(dmos))), f"{len(dmos)} stills of {LIVE}"


def fit_live_r2(table: Table) -> tuple[Parameters, str]:
    model, dmos = HoloQAModel(MONITOR), table.numbers("dmos", complete=True)
    statistics = Statistics.join([measure(model, test, reference, None) for test, reference in pairs(table)], dim=0)

    def predict(guess: np.ndarray, rows: np.ndarray) -> np.ndarray:
        head = MonotoneHead(*guess.tolist())
        return head(statistics.bands[rows, 0, ..., 0].double(), statistics.colour[rows, 0].double()).numpy()

    def fit(rows: np.ndarray) -> np.ndarray:
        wanted, bounds = quality(dmos[rows]), ([0, 0, 1], np.inf)
        return least_squares(lambda guess: predict(guess, rows) - wanted, [0.1, 0.1, 1.5], bounds=bounds).x

    splits = content_splits(table.text("content"), 100)
    held_out = [-spearmanr(predict(fit(train), test), dmos[test]).statistic for train, test in splits]
    print(f"Median SRCC on unseen contents over 100 splits: {np.median(held_out):.4f}")
    parameters = zip(("entropy_weight", "masking_weight", "exponent"), fit(np.arange(len(dmos))).tolist(), strict=True)
    return dict(parameters), f"{len(dmos)} blur and JPEG stills of {LIVE}"


def main() -> None:
    fits = {"contrast-v1": fit_contrast, "content": fit_content, "live-r2-v1": fit_live_r2}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("head", choices=fits)
    parser.add_argument("labels", type=Path)
    parser.add_argument("--write", action="store_true")
    given = parser.parse_args()
    parameters, fitted_on = fits[given.head](read_table(given.labels))
    parameters = {name: float(f"{value:.5g}") for name, value in parameters.items()}
    print(f"Fitted on all rows: {json.dumps(parameters)}")
    if given.write:
        head = {"name": given.head, "fitted_on": fitted_on, "parameters": parameters}
        (SHIPPED / f"{given.head}.json").write_text(json.dumps(head, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
