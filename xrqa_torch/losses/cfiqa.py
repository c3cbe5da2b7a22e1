"""CFIQA and ARIQA as losses."""

from typing import Any

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.cfiqa import ARIQAPredictor, CFIQAPredictor
from xrqa_torch.functional.layout import Pixels
from xrqa_torch.functional.reduction import Reduction, reduced
from xrqa_torch.functional.saliency import Saliency
from xrqa_torch.losses.base import Loss, constant


class _DistanceLoss(Loss):
    _kind: Any

    def __init__(
        self,
        model: PathLike | None = None,
        *,
        backbone: str | None = None,
        weights: PathLike | None = None,
        size: int | None = None,
        reduction: Reduction = "mean",
        dim_order: str | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(reduction, dim_order, validate_args)
        self._predictor = self._kind(model, backbone, weights, size)

    def extra_repr(self) -> str:
        return self._predictor.settings["computes"]


class CFIQALoss(_DistanceLoss):
    """`functional.cfiqa`, which explains the arguments. It is 0 on identical input. The target gets no gradient."""

    _kind = CFIQAPredictor

    def scores(self, preds: Pixels, target: Pixels, saliency: Saliency = None) -> Tensor:
        """The loss of each image or clip, [B]."""
        return self._predictor.scores(preds, constant(target), saliency, self.dim_order, self.validate_args)

    def forward(self, preds: Pixels, target: Pixels, saliency: Saliency = None) -> Tensor:
        return reduced(self.scores(preds, target, saliency), self.reduction)


class ARIQALoss(_DistanceLoss):
    """`functional.ariqa`, less what the target itself would get. The target and the background get no gradient.

    So it is 0 on identical input. It can fall below 0, for a view that is even less like the background.
    """

    _kind = ARIQAPredictor

    def scores(self, preds: Pixels, target: Pixels, background: Pixels, saliency: Saliency = None) -> Tensor:
        """The loss of each image or clip, [B]."""
        given = preds, constant(target), constant(background), saliency
        return self._predictor.scores(*given, self.dim_order, self.validate_args, from_best=True)

    def forward(self, preds: Pixels, target: Pixels, background: Pixels, saliency: Saliency = None) -> Tensor:
        return reduced(self.scores(preds, target, background, saliency), self.reduction)
