"""From raw ratings to opinion scores. Ratings are [stimuli, subjects], with NaN where one is missing."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from xrqa_torch.errors import InputError, warn

_MOST_ROUNDS = 10_000


def _checked(ratings: ArrayLike) -> np.ma.MaskedArray:
    values = np.asarray(ratings, dtype=np.float64)
    if values.ndim != 2 or np.isinf(values).any():
        raise InputError(f"ratings must be [stimuli, subjects] of finite numbers or NaN, not of shape {values.shape}")
    if np.isnan(values).all():
        raise InputError("there are no ratings")
    return np.ma.masked_invalid(values)


def _filled(values: np.ndarray) -> np.ndarray:
    return np.ma.filled(values, np.nan)


@dataclass(frozen=True)
class Means:
    """For each stimulus: the number of ratings, their mean and sample std, and half of the 95% t-interval."""

    n: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    ci95: np.ndarray


def mean_opinion(ratings: ArrayLike) -> Means:
    """The MOS. On `z_scores` it gives the z-scored MOS, and on reference minus test ratings the DMOS."""
    values = _checked(ratings)
    n, std = values.count(1), _filled(values.std(1, ddof=1))
    return Means(n, _filled(values.mean(1)), std, stats.t.ppf(0.975, n - 1) * std / np.sqrt(n.clip(min=1)))


def z_scores(ratings: ArrayLike) -> np.ndarray:
    """Each subject's ratings at mean 0 and std 1, then mapped from −3..3 to 0..100. NaN for one who never varies."""
    values = _checked(ratings)
    spread = np.ma.masked_where(values.ptp(0) == 0, values.std(0, ddof=1))
    return _filled(100 * ((values - values.mean(0)) / spread + 3) / 6)


@dataclass(frozen=True)
class Screening:
    """For each subject, the ratings far `above` and `below` the others', and whether they are `rejected`.

    `outliers` [stimuli, subjects] marks the single ratings that lie beyond those bounds.
    """

    above: np.ndarray
    below: np.ndarray
    rejected: np.ndarray
    outliers: np.ndarray


def screen_bt500(ratings: ArrayLike) -> Screening:
    """ITU-R BT.500: reject a subject whose ratings are far out more than 5% of the time, and on both sides.

    A stimulus on which all agree has no far-out rating, though by the letter each would be on its bounds.
    """
    values = _checked(ratings)
    offsets = np.ma.masked_where(
        np.broadcast_to(_filled(values.ptp(1))[:, None] == 0, values.shape), values - values.mean(1)[:, None]
    )
    kurtosis = (offsets**4).mean(1) / (offsets**2).mean(1) ** 2
    reach = (np.where((kurtosis >= 2) & (kurtosis <= 4), 2, np.sqrt(20)) * values.std(1, ddof=1))[:, None]
    above, below = (np.ma.filled(side, False).sum(0) for side in (offsets >= reach, offsets <= -reach))
    rejected = (above + below > 0.05 * values.count(0)) & (abs(above - below) < 0.3 * (above + below))
    return Screening(above, below, rejected, np.ma.filled(abs(offsets) > reach, False))


@dataclass(frozen=True)
class SubjectModel:
    """For each stimulus its `quality` and that estimate's standard error, `sos`; for each subject, the other two."""

    quality: np.ndarray
    sos: np.ndarray
    bias: np.ndarray
    inconsistency: np.ndarray


def subject_model(ratings: ArrayLike) -> SubjectModel:
    """ITU-T P.910: rating = quality + the subject's bias + noise of the subject's inconsistency.

    Nobody is rejected; inconsistent subjects weigh less.
    """
    values = _checked(ratings)
    quality = values.mean(1)
    bias = (values - quality[:, None]).mean(0)
    for _ in range(_MOST_ROUNDS):
        residuals = values - quality[:, None] - bias
        inconsistency = residuals.std(0)
        weights = np.ma.masked_array(np.broadcast_to(_filled(1 / (inconsistency**2 + 1e-8)), values.shape), values.mask)
        previous, quality = quality, ((values - bias) * weights).sum(1) / weights.sum(1)
        bias = (values - quality[:, None]).mean(0)
        if np.sqrt(((quality - previous) ** 2).sum()) < 1e-8:
            break
    else:
        warn(f"the P.910 subject model has not settled after {_MOST_ROUNDS} rounds")
    if inconsistency.min() < 1e-3 * inconsistency.max():
        warn(
            "the P.910 subject model takes one subject as flawless and follows them; it needs more subjects or ratings"
        )
    sos = residuals.std(1) / np.ma.sqrt(values.count(1))
    return SubjectModel(*map(_filled, (quality + bias.mean(), sos, bias - bias.mean(), inconsistency)))
