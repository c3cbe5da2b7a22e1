"""A trained ConIQA as a loss."""

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.coniqa import ConIQAPredictor
from xrqa_torch.functional.layout import Pixels, as_pair
from xrqa_torch.functional.reduction import Reduction, reduced
from xrqa_torch.losses.base import Loss, constant
from xrqa_torch.models.coniqa import PERFECT


class ConIQALoss(Loss):
    """1 − eq. 1 / 5, from 0 to 1, whatever the direction of the ratings. The target gets no gradient.

    It is not quite 0 on identical input, since the network has only learned what that is worth. An optimiser will find
    its blind spots, so add it to a loss on pixels. `model` is the file from `xrqa train`; the others are as for
    `PerceptualLoss`.
    """

    def __init__(
        self,
        model: PathLike | None = None,
        *,
        reduction: Reduction = "mean",
        dim_order: str | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(reduction, dim_order, validate_args)
        self._predictor = ConIQAPredictor(model)

    def scores(self, preds: Pixels, target: Pixels) -> Tensor:
        """The loss of each image or clip, [B]."""
        mos = self._predictor.mos(*as_pair(preds, constant(target), self.dim_order), self.validate_args)
        return 1 - mos.mean(1) / PERFECT

    def forward(self, preds: Pixels, target: Pixels) -> Tensor:
        return reduced(self.scores(preds, target), self.reduction)
