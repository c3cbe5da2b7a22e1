"""ConIQA, CFIQA, ARIQA and RQ-VQA on files."""

from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from xrqa_torch.functional.cfiqa import DistanceJudge
from xrqa_torch.functional.coniqa import ConIQAJudge
from xrqa_torch.functional.image_baselines import saliency_maps
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.rqvqa import RQVQAJudge
from xrqa_torch.functional.scorers import Chunk, Learned, Outcome, Viewing
from xrqa_torch.models import coniqa
from xrqa_torch.models.cfiqa import distance
from xrqa_torch.models.rqvqa.branches import branches_in, read_authors_features
from xrqa_torch.models.rqvqa.sampling import Branch


def _coniqa_judge(options: Learned) -> ConIQAJudge:
    return ConIQAJudge(options.model)


def _distance_judge(system: str, options: Learned) -> DistanceJudge:
    return DistanceJudge(system, options.model, options.backbone, options.weights)


def _rqvqa_judge(options: Learned) -> RQVQAJudge:
    return RQVQAJudge(options.model, tuple(branches_in(options.feature_folder)))


def _coniqa(judge: ConIQAJudge, chunk: Chunk) -> Tensor:
    return judge.ratings(*chunk.clips[:2], validate_args=False)


def _cfiqa(judge: DistanceJudge, chunk: Chunk) -> Tensor:
    return judge.layers(chunk.clips.preds, [chunk.clips.target], [saliency_maps(chunk)], validate_args=False)


def _ariqa(judge: DistanceJudge, chunk: Chunk) -> Tensor:
    background = chunk.companion("background")
    assert background is not None
    return judge.over(chunk.clips.preds, chunk.clips.target, background, saliency_maps(chunk), validate_args=False)


class _FramewiseScorer:
    def __init__(
        self, judge: Callable[[Learned], Any], score: Callable[[Any, Chunk], Tensor], viewing: Viewing
    ) -> None:
        self._score, self._scores = partial(score, judge(viewing.learned)), list[float]()

    def push(self, chunk: Chunk) -> None:
        self._scores += self._score(chunk.windowed).flatten().tolist()

    def finish(self) -> Outcome:
        return Outcome(fmean(self._scores), self._scores, {}, {})


class _RQVQAScorer:
    def __init__(self, viewing: Viewing) -> None:
        assert viewing.test is not None
        self._judge, self._device = _rqvqa_judge(viewing.learned), viewing.device
        folder, test = viewing.learned.feature_folder, viewing.test
        self._given = {
            name: read_authors_features(folder, name, test.path)[None] for name in self._judge.given if folder
        }
        self._pass = self._judge.start(viewing.size, test.count(), viewing.fps, self._device, torch.float32)

    def push(self, chunk: Chunk) -> None:
        for frame in chunk.windowed.test:
            self._pass.push(lambda frame=frame: frame.rgb(self._device)[None])  # type: ignore[misc]

    def finish(self) -> Outcome:
        return Outcome(float(self._judge.rate(self._pass, self._given, self._device, torch.float32)), [], {}, {})


def _source(judge: Callable[[Learned], Any], options: Learned) -> dict[str, Any]:
    return judge(options).source


def _distance_metric(
    system: str, summary: str, lowest: float | None, score: Callable[..., Tensor], *takes: str
) -> MetricInfo:
    judge = partial(_distance_judge, system)
    return MetricInfo(
        system,
        f"{summary}; the untrained Baseline unless a model is given",
        False,
        lowest,
        None,
        distance.MIN_SIDE,
        partial(_FramewiseScorer, judge, score),
        dict,
        needs="vgg16 weights",
        takes=("model", "backbone", "weights", "saliency", *takes),
        set_up=partial(_source, judge),
        general=False,
    )


_TRAINED: dict[str, Any] = {"source": dict, "needs": "a trained model", "general": False}
LEARNED_METRICS = (
    MetricInfo(
        "coniqa",
        "ConIQA, on its ratings' scale",
        True,
        None,
        None,
        coniqa.MIN_SIDE,
        partial(_FramewiseScorer, _coniqa_judge, _coniqa),
        takes=("model",),
        set_up=partial(_source, _coniqa_judge),
        **_TRAINED,
    ),
    _distance_metric("cfiqa", "CFIQA's distance from a layer", 0, _cfiqa),
    _distance_metric("ariqa", "ARIQA, with a background", None, _ariqa, "background"),
    MetricInfo(
        "rqvqa",
        "RQ-VQA, without a reference, on its ratings' scale",
        True,
        None,
        None,
        Branch.min_side,
        _RQVQAScorer,
        takes=("model", "feature_folder"),
        set_up=partial(_source, _rqvqa_judge),
        has_reference=False,
        **_TRAINED,
    ),
)
