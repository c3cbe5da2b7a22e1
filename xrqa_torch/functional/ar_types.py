"""The ARIQA paper's three ways to use any full-reference metric on AR content (eqs. 11 to 13)."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from xrqa_torch.functional.baseline import baseline
from xrqa_torch.functional.fitted import Fusion
from xrqa_torch.functional.holoqa_config import ModelLike
from xrqa_torch.functional.layout import Pixels, as_batch, as_pair
from xrqa_torch.functional.reduction import Reduction, reduced


def ar_types(
    metric: str | Callable[[Tensor, Tensor], Tensor],
    preds: Pixels,
    target: Pixels,
    background: Pixels,
    displayed: Pixels | None = None,
    model: ModelLike = None,
    *,
    reduction: Reduction = "none",
    dim_order: str | None = None,
) -> dict[str, Tensor]:
    """Scores [B] of a superimposed view `preds`, whose clean AR image is `target`. All have one shape.

    "type2" is the view against the AR image, and "background" the view against the background. "type1" is what the
    display emits against the AR image, if that is given as `displayed`. "type3" is an SVR of the first two, if that is
    given as `model`, from `xrqa fit --features NAME,NAME.background`.

    `metric` is a baseline's name, or any function of (preds, target), such as `holoqa`, which also explains
    `reduction` and `dim_order`.
    """
    preds, target = as_pair(preds, target, dim_order)
    background = as_batch("background", background, dim_order, preds)
    score = partial(baseline, metric=metric) if isinstance(metric, str) else metric
    scores = {"type2": score(preds, target), "background": score(preds, background)}
    if displayed is not None:
        scores["type1"] = score(as_batch("displayed", displayed, dim_order, preds), target)
    if model is not None:
        fusion = Fusion.load(model, metric if isinstance(metric, str) else None)
        scores["type3"] = fusion(torch.stack([scores["type2"], scores["background"]], dim=-1))
    return {name: reduced(values, reduction) for name, values in scores.items()}
