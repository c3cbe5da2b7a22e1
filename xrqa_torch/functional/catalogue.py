"""The metrics by name, with their direction and range as data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from xrqa_torch.errors import InputError, unknown_name
from xrqa_torch.functional.band_scorer import BandScorer
from xrqa_torch.functional.holoqa_scorer import HoloQAScorer
from xrqa_torch.functional.image_baselines import IMAGE_BASELINES, SALIENT_BASELINES
from xrqa_torch.functional.learned_scorers import LEARNED_METRICS
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.vmaf import VMAF
from xrqa_torch.models.band_metric import BandMetric
from xrqa_torch.models.fovvideovdp import FovVideoVDPModel
from xrqa_torch.models.holoqa import HoloQAModel


def _band_metric(name: str, summary: str, lowest: float | None, highest: float, model: type[BandMetric]) -> MetricInfo:
    return MetricInfo(
        name, summary, True, lowest, highest, model.min_side, partial(BandScorer, model), model.source, model
    )


HOLOQA = replace(
    _band_metric("holoqa", "HoloQA with the default head", 0, 100, HoloQAModel),
    scorer=HoloQAScorer,
    takes=("model", "backbone", "weights"),
)
METRICS = {
    info.name: info
    for info in (
        HOLOQA,
        _band_metric("fovvideovdp", "FovVideoVDP, in JOD", None, 10, FovVideoVDPModel),
        *IMAGE_BASELINES,
        VMAF,
        *LEARNED_METRICS,
        *SALIENT_BASELINES,
    )
}


def _bare(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")


def known_metric(name: str) -> MetricInfo | None:
    """In any letter case, with or without hyphens: "MS-SSIM" is `ms_ssim`."""
    return next((info for info in METRICS.values() if _bare(info.name) == _bare(name)), None)


def find_metric(name: str) -> MetricInfo:
    if (info := known_metric(name)) is None:
        raise unknown_name("metric", name, METRICS)
    return info


def find_metrics(names: str | Sequence[str]) -> list[MetricInfo]:
    """Each name may be a list with commas, or "all" for the general ones. A metric named twice is given once."""
    parts = [part for name in ([names] if isinstance(names, str) else names) for part in name.split(",")]
    if not parts:
        raise InputError("no metric was named")
    general = [name for name, info in METRICS.items() if info.general and "all" in map(_bare, parts)]
    return list(dict.fromkeys(map(find_metric, [*general, *(part for part in parts if _bare(part) != "all")])))


def list_metrics() -> list[MetricInfo]:
    """Every metric, with its `name`, `summary`, `higher_is_better`, `lowest`, `highest` and `min_side`."""
    return list(METRICS.values())
