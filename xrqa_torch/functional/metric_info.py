"""What is known of a metric before it runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from xrqa_torch.functional.scorers import Learned, Scorer, Viewing
from xrqa_torch.models.band_metric import BandMetric


@dataclass(frozen=True)
class MetricInfo:
    """A metric by name.

    Attributes:
        lowest, highest: The bounds of the score; None where it has none.
        min_side: The least width and height, in pixels.
        scorer: Makes what scores one pair of files.
        source: Where its code and weights come from. It changes when they do, and raises if weights are missing.
        band_model: For the metrics that model the display. They take its options, and can draw maps.
        needs: What must be fetched before it runs.
        takes: Those of `Learned`'s options, and of the companions "background" and "saliency", that it reads.
        set_up: Like `source`, for what those options choose.
        general: Whether "all" includes it. The others are for special content, or need a trained model.
    """

    name: str
    summary: str
    higher_is_better: bool
    lowest: float | None
    highest: float | None
    min_side: int
    scorer: Callable[[Viewing], Scorer]
    source: Callable[[], dict[str, Any]]
    band_model: type[BandMetric] | None = None
    needs: str | None = None
    takes: tuple[str, ...] = ()
    set_up: Callable[[Learned], dict[str, Any]] | None = None
    general: bool = True
    has_reference: bool = True

    @property
    def span(self) -> str:
        if self.lowest is None:
            return "any" if self.highest is None else f"up to {self.highest:g}"
        return f"from {self.lowest:g}" if self.highest is None else f"{self.lowest:g} to {self.highest:g}"

    @property
    def direction(self) -> str:
        return f"{'higher' if self.higher_is_better else 'lower'} is better"
