"""HoloQA on files, with whatever its recipe adds to the bands."""

import torch
from torch import Tensor

from xrqa_torch.functional.band_scorer import BandScorer
from xrqa_torch.functional.scorers import Chunk, Outcome, Viewing
from xrqa_torch.models.backbones import MIN_SIDE
from xrqa_torch.models.holoqa.content import CONTENT_NAMES, ContentFeatures, starts_a_second
from xrqa_torch.tensor_checks import check_min_side


class HoloQAScorer(BandScorer):
    def __init__(self, viewing: Viewing) -> None:
        super().__init__(viewing.recipe.band_model, viewing)
        self._recipe, self._fps = viewing.recipe, viewing.fps
        if self._recipe.head is not None:
            self._recipe.head.check_input(len(self.model.hvs.temporal.taps), viewing.has_gaze)
        self._content = None
        if self._recipe.backbone is not None and self.model.has_structure:
            check_min_side(*viewing.size, MIN_SIDE)
            self._content = ContentFeatures(self._recipe.backbone)
        self._differences: list[list[Tensor]] = []
        self._frames = 0

    def push(self, chunk: Chunk) -> None:
        super().push(chunk)
        for index in range(len(chunk.test)):
            if self._content is not None and starts_a_second(self._frames + index, self._fps):
                pair = (
                    frames[index].rgb(chunk.device)[None] for frames in (chunk.windowed.test, chunk.windowed.reference)
                )
                self._differences.append(self._content.differences(*pair))
        self._frames += len(chunk.test)

    def finish(self) -> Outcome:
        outcome = super().finish()
        if not (values := outcome.features):
            return outcome
        if self._content is not None:
            values |= dict(zip(CONTENT_NAMES, self._content.pool(self._differences)[0].tolist(), strict=True))
        outcome = outcome._replace(features={name: values[name] for name in self._recipe.feature_names})
        if self._recipe.head is None:
            return outcome
        # A fitted head takes the clip's features, so it has no score for a frame.
        score = self._recipe.rate({name: torch.tensor([value]) for name, value in values.items()})
        return outcome._replace(score=float(score), per_frame=[])
