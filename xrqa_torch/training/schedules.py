"""Learning-rate schedules. Each gives the share of the rate at `epoch`, which counts from 0 and has a fraction."""

import math
from collections.abc import Callable

Schedule = Callable[[float, int], float]


def constant(epoch: float, epochs: int) -> float:
    return 1.0


def cosine(epoch: float, epochs: int, warm_up: float = 0.0) -> float:
    """Up in a line for the first `warm_up` share of the run, and then down to 0 along a cosine."""
    done = epoch / epochs
    return done / warm_up if done < warm_up else (1 + math.cos(math.pi * (done - warm_up) / (1 - warm_up))) / 2


def linear_decay(epoch: float, epochs: int, last: int) -> float:
    """The `last` epochs run at 1, 1 − 1/last, …, 1/last."""
    return min(1.0, (epochs - math.floor(epoch)) / min(last, epochs))


def step_decay(epoch: float, epochs: int, every: int, factor: float) -> float:
    return factor ** (epoch // every)
