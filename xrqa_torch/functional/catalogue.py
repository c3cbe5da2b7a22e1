"""The metrics by name, with their direction and range as data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from xrqa_torch.errors import unknown_name
from xrqa_torch.functional.scorers import BandScorer, Scorer, Viewing
from xrqa_torch.models.band_metric import BandMetric
from xrqa_torch.models.fovvideovdp import FovVideoVDPModel
from xrqa_torch.models.holoqa import HoloQAModel


@dataclass(frozen=True)
class MetricInfo:
    """`lowest` and `highest` bound the score, and are None where it has no bound. A `band_model` draws maps."""

    name: str
    summary: str
    higher_is_better: bool
    lowest: float | None
    highest: float | None
    min_side: int
    scorer: Callable[[Viewing], Scorer]
    band_model: type[BandMetric] | None = None

    @property
    def scale(self) -> str:
        """Such as "0 to 100, higher is better"."""
        low = "-inf" if self.lowest is None else f"{self.lowest:g}"
        high = "inf" if self.highest is None else f"{self.highest:g}"
        return f"{low} to {high}, {'higher' if self.higher_is_better else 'lower'} is better"


def _band_metric(name: str, summary: str, lowest: float | None, highest: float, model: type[BandMetric]) -> MetricInfo:
    return MetricInfo(name, summary, True, lowest, highest, model.min_side, partial(BandScorer, model), model)


METRICS = {
    info.name: info
    for info in (
        _band_metric("holoqa", "HoloQA with the default head", 0, 100, HoloQAModel),
        _band_metric("fovvideovdp", "FovVideoVDP, in JOD", None, 10, FovVideoVDPModel),
    )
}


def find_metric(name: str) -> MetricInfo:
    key = name.strip().lower().replace("-", "_")
    if key not in METRICS:
        raise unknown_name("metric", name, METRICS)
    return METRICS[key]
