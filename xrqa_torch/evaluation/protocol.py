"""The papers' protocol: many random splits that keep each content on one side, and a t-test between feature sets."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.model_selection import GroupShuffleSplit

from xrqa_torch.errors import InputError, warn
from xrqa_torch.evaluation.correlations import Agreement, agreement
from xrqa_torch.evaluation.svr import fit_regressor

MEASURES = ("srcc", "krcc", "plcc", "rmse")
TEST_SHARE = 0.2
_FEWEST_FOR_A_FAIR_LOGISTIC = 30

Split = tuple[np.ndarray, np.ndarray]


def content_splits(contents: ArrayLike, count: int = 100, seed: int = 0) -> list[Split]:
    """`count` pairs of (training rows, test rows), with 20% of the contents, rounded up, in the test."""
    groups = np.asarray(contents)
    if (distinct := len(set(groups.tolist()))) < 3:
        found = "there is one content only" if distinct == 1 else f"there are {distinct} contents"
        raise InputError(f"{found}, and splits by content need at least 3")
    if count < 1 or not 0 <= seed < 2**32:
        raise InputError(f"there must be at least one split and a seed from 0 to 2³² − 1, not {count} and {seed}")
    return list(GroupShuffleSplit(count, test_size=TEST_SHARE, random_state=seed).split(groups, groups=groups))


def _signed(found: Agreement) -> list[float]:
    """A prediction that runs against the labels is wrong, however steadily it does so."""
    values = found.sign * found.srcc, found.sign * found.krcc, found.plcc, found.rmse
    return [np.nan if value is None else value for value in values]


def cross_validate(
    features: ArrayLike,
    labels: ArrayLike,
    contents: ArrayLike,
    splits: Sequence[Split],
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, np.ndarray]:
    """SRCC, KRCC, PLCC and RMSE on the test rows of each split, for an SVR that saw only its training rows.

    A value that a split cannot give, for too few test rows or constant ones, is NaN, with a warning.
    """
    x, y, groups = np.asarray(features, np.float64), np.asarray(labels, np.float64), np.asarray(contents)

    def run(split: Split) -> list[float] | InputError:
        train, test = split
        try:
            predicted = fit_regressor(x[train], y[train], groups[train])(torch.from_numpy(x[test]))
            return _signed(agreement(predicted.numpy(), y[test]))
        except InputError as error:
            return error

    results = []
    pool = ThreadPoolExecutor(torch.get_num_threads())
    try:
        for result in pool.map(run, splits):
            results.append(result)
            if progress:
                progress(len(results), len(splits))
    finally:
        pool.shutdown(cancel_futures=True)
    if failures := [result for result in results if isinstance(result, InputError)]:
        if len(failures) == len(results):
            raise InputError(f"no split gives a result: {failures[0]}")
        warn(f"{len(failures)} of {len(results)} splits give no result: {failures[0]}")
    table = np.array([[np.nan] * len(MEASURES) if isinstance(result, InputError) else result for result in results])
    if short := int(np.isnan(table[:, -1]).sum()) - len(failures):
        warn(f"{short} of {len(results)} splits have too few test rows for PLCC and RMSE")
    elif (fewest := min(len(test) for _, test in splits)) < _FEWEST_FOR_A_FAIR_LOGISTIC:
        warn(f"test sets are as small as {fewest} rows, and the logistic that is fitted on them flatters PLCC and RMSE")
    return dict(zip(MEASURES, table.T, strict=True))


def medians(results: dict[str, np.ndarray]) -> dict[str, Any]:
    """The median of each measure over the splits that have it, and the std of SRCC."""
    kept = {name: values[np.isfinite(values)] for name, values in results.items()}
    summary = {name: float(np.median(values)) if len(values) else None for name, values in kept.items()}
    return summary | {"srcc_std": float(kept["srcc"].std())}


@dataclass(frozen=True)
class Comparison:
    """One-sided p-values for "the first set's values are higher".

    Attributes:
        p: The two-sample t-test of the HoloQA paper. The splits overlap, so with enough of them any gap passes it.
        p_corrected: The paired test of Nadeau and Bengio, Machine Learning 52(3), 2003, which allows for that.
    """

    mean_difference: float
    p: float
    p_corrected: float


def compare(first: ArrayLike, second: ArrayLike) -> Comparison:
    """Two feature sets' values, such as SRCC, on the same splits."""
    pairs = np.stack([np.asarray(first, np.float64), np.asarray(second, np.float64)])
    a, b = pairs[:, np.isfinite(pairs).all(0)]
    if len(a) < 2:
        raise InputError("a t-test needs at least 2 splits")
    count, gap = len(a), float((a - b).mean())

    def p_value(variance: float, freedom: int) -> float:
        return float(stats.t.sf(gap / np.sqrt(variance), freedom)) if variance else (1 - float(np.sign(gap))) / 2

    independent = p_value((a.var(ddof=1) + b.var(ddof=1)) / count, 2 * count - 2)
    return Comparison(
        gap, independent, p_value((a - b).var(ddof=1) * (1 / count + TEST_SHARE / (1 - TEST_SHARE)), count - 1)
    )
