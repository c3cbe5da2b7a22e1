"""What scoring a file gives."""

from dataclasses import dataclass
from typing import Any

from xrqa_torch.functional.registry import find_metric

RESULT_VERSION = 1


@dataclass(frozen=True)
class Result:
    """One metric's verdict on one test file. `settings` holds all that the score depends on, besides the pixels."""

    test: str
    reference: str | None
    metric: str
    score: float
    frames: int
    per_frame: list[float]
    features: dict[str, float]
    settings: dict[str, Any]

    @property
    def higher_is_better(self) -> bool | None:
        """A model's own direction comes before its metric's. None if the name of its ratings did not tell."""
        return self.settings.get("head", {}).get("higher_is_better", find_metric(self.metric).higher_is_better)
