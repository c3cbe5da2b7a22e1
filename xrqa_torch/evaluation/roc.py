"""The two ROC analyses of Krasula et al., QoMEX 2016, which need no mapping and allow for the ratings' uncertainty."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from xrqa_torch.errors import InputError
from xrqa_torch.evaluation.correlations import Interval, checked_columns
from xrqa_torch.evaluation.weighted_rank import row_pairs

ANALYSES = ("different_similar", "better_worse", "c0")
_LEVEL = 0.05


@dataclass(frozen=True)
class Roc:
    """One metric's result.

    Attributes:
        different_similar: The AUC of telling pairs that people rate differently from those that they rate alike.
        better_worse: The AUC of telling which of a different pair is the better.
        c0: The share of the different pairs that it orders as people do.
        threshold: The difference in score that 95% of the similar pairs stay below.
        significance: For each of the three, and each other metric: 1 if this one is better, −1 if worse, else 0.
        curves: For both AUCs, the false and true positive rates.
    """

    different_similar: float
    different_similar_ci: Interval
    better_worse: float
    better_worse_ci: Interval
    c0: float
    threshold: float
    significance: dict[str, dict[str, int]]
    curves: dict[str, tuple[np.ndarray, np.ndarray]] = field(repr=False, compare=False)


def _share_below(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each value, the share of the sorted `others` below it, with ties as a half."""
    return (np.searchsorted(others, values, "left") + np.searchsorted(others, values, "right")) / (2 * len(others))


class Auc:
    """The area under a ROC curve, with each sample's part in it, which DeLong's test needs."""

    def __init__(self, positives: np.ndarray, negatives: np.ndarray) -> None:
        high, low = np.sort(positives), np.sort(negatives)
        parts = _share_below(positives, low), 1 - _share_below(negatives, high)
        self.area = float(parts[0].mean())
        self._parts = [part.astype(np.float32) for part in parts]
        cuts = np.unique(np.quantile(np.concatenate([high, low]), np.linspace(0, 1, 200), method="nearest"))
        false, true = (np.append(1 - np.searchsorted(group, cuts) / len(group), 0) for group in (low, high))
        self.curve = false, true

    @property
    def interval(self) -> Interval:
        """95%, by Hanley and McNeil, Radiology 143(1), 1982."""
        a, m, n = self.area, *map(len, self._parts)
        variance = (a * (1 - a) + (m - 1) * (a / (2 - a) - a**2) + (n - 1) * (2 * a**2 / (1 + a) - a**2)) / (m * n)
        reach = 1.96 * math.sqrt(max(variance, 0))
        return max(a - reach, 0), min(a + reach, 1)

    def p_value(self, other: "Auc") -> float:
        """Two-sided, by DeLong et al., Biometrics 44(3), 1988, for two curves on the same samples."""
        pairs = zip(self._parts, other._parts, strict=True)
        variance = sum((ours - theirs).var(ddof=1, dtype=np.float64) / len(ours) for ours, theirs in pairs)
        gap = abs(self.area - other.area)
        return float(2 * stats.norm.sf(gap / math.sqrt(variance))) if variance else float(gap == 0)


def _verdicts(values: dict[str, float], p_values: dict[tuple[str, str], float]) -> dict[str, dict[str, int]]:
    """With the Benjamini–Hochberg correction over all pairs of metrics."""
    verdicts: dict[str, dict[str, int]] = {name: {} for name in values}
    corrected = stats.false_discovery_control(list(p_values.values())) if p_values else []
    for (a, b), p in zip(p_values, corrected, strict=True):
        verdicts[a][b] = int(np.sign(values[a] - values[b])) if p < _LEVEL else 0
        verdicts[b][a] = -verdicts[a][b]
    return verdicts


def roc_analysis(
    scores: Mapping[str, ArrayLike], labels: ArrayLike, std: ArrayLike, subjects: ArrayLike, critical_z: float = 2.0
) -> dict[str, Roc]:
    """Both analyses for each metric, and the significance of their differences.

    Each metric is taken in the direction in which it correlates with the labels.

    Args:
        labels, std: The mean and the standard deviation of each stimulus's raw ratings.
        subjects: The number of ratings: one for all stimuli, or one for each.
        critical_z: Two stimuli differ if their means are more standard errors apart than this.
    """
    counts = np.broadcast_to(subjects, np.shape(labels)) if np.ndim(subjects) == 0 else subjects
    rated, spread, count = checked_columns(varied=1, labels=labels, std=std, subjects=counts)
    if count.min() < 1:
        raise InputError("the number of subjects must be at least 1")
    first, second = row_pairs(len(rated))
    variance = spread**2 / count
    z = (rated[first] - rated[second]) / np.sqrt(np.maximum(variance[first] + variance[second], 1e-8))
    different = abs(z) > critical_z
    total = int(different.sum())
    if min(total, len(z) - total) < 2:
        raise InputError(f"{total} of {len(z)} pairs are rated differently, and the ROC analysis needs both kinds")

    aucs: dict[str, dict[str, Auc]] = {"different_similar": {}, "better_worse": {}}
    right, thresholds = {}, {}
    for name, column in scores.items():
        values, _ = checked_columns(scores=column, labels=rated)
        gaps = (values[first] - values[second]) * (-1 if stats.spearmanr(values, rated).statistic < 0 else 1)
        towards = gaps[different] * np.sign(z[different])
        aucs["different_similar"][name] = Auc(abs(towards), abs(gaps[~different]))
        aucs["better_worse"][name] = Auc(towards, -towards)
        right[name], thresholds[name] = int((towards > 0).sum()), float(np.percentile(abs(gaps[~different]), 95))

    rivals = list(combinations(scores, 2))
    verdicts = {
        analysis: _verdicts(
            {name: auc.area for name, auc in of.items()}, {(a, b): of[a].p_value(of[b]) for a, b in rivals}
        )
        for analysis, of in aucs.items()
    }
    c0 = {name: count / total for name, count in right.items()}
    fisher = {pair: stats.fisher_exact([[right[name], total - right[name]] for name in pair]).pvalue for pair in rivals}
    verdicts["c0"] = _verdicts(c0, fisher)
    return {
        name: Roc(
            aucs["different_similar"][name].area,
            aucs["different_similar"][name].interval,
            aucs["better_worse"][name].area,
            aucs["better_worse"][name].interval,
            c0[name],
            thresholds[name],
            {analysis: verdicts[analysis][name] for analysis in ANALYSES},
            {analysis: of[name].curve for analysis, of in aucs.items()},
        )
        for name in scores
    }
