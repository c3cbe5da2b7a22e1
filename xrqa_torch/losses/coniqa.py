"""A trained ConIQA as a loss."""

from torch import Tensor, nn

from xrqa_torch.files import PathLike
from xrqa_torch.functional.coniqa import ConIQAJudge
from xrqa_torch.losses.reduction import REDUCTIONS, Reduction, check_reduction, constant
from xrqa_torch.models.coniqa import PERFECT


class ConIQALoss(nn.Module):
    """1 − eq. 1 / 5, from 0 to 1, whatever the direction of the ratings. The target gets no gradient.

    It is not quite 0 on identical input, since the network has only learned what that is worth. An optimiser will find
    its blind spots, so add it to a loss on pixels. `model` is the file from `xrqa train`; the others are as for
    `PerceptualLoss`.
    """

    def __init__(
        self, model: PathLike | None = None, *, reduction: Reduction = "mean", validate_args: bool = True
    ) -> None:
        super().__init__()
        check_reduction(reduction)
        self._judge, self.reduction, self.validate_args = ConIQAJudge(model), reduction, validate_args

    def forward(self, preds: Tensor, target: Tensor) -> Tensor:
        mos = self._judge.mos(preds, constant(target), self.validate_args)
        return REDUCTIONS[self.reduction](1 - mos.mean(1) / PERFECT)
