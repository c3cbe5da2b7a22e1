"""CFIQA and ARIQA as losses."""

from torch import Tensor, nn

from xrqa_torch.files import PathLike
from xrqa_torch.functional.cfiqa import DistanceJudge
from xrqa_torch.functional.saliency import Saliency
from xrqa_torch.losses.reduction import REDUCTIONS, Reduction, check_reduction, constant


class _DistanceLoss(nn.Module):
    _system: str

    def __init__(
        self,
        model: PathLike | None = None,
        *,
        backbone: str | None = None,
        weights: PathLike | None = None,
        size: int | None = None,
        reduction: Reduction = "mean",
        validate_args: bool = True,
    ) -> None:
        super().__init__()
        check_reduction(reduction)
        self._judge = DistanceJudge(self._system, model, backbone, weights, size)
        self.reduction, self.validate_args = reduction, validate_args

    def extra_repr(self) -> str:
        return self._judge.source["computes"]


class CFIQALoss(_DistanceLoss):
    """`functional.cfiqa`, which explains the arguments. It is 0 on identical input. The target gets no gradient."""

    _system = "cfiqa"

    def forward(self, preds: Tensor, target: Tensor, saliency: Saliency = None) -> Tensor:
        distances = self._judge.layers(preds, [constant(target)], [saliency], self.validate_args)
        return REDUCTIONS[self.reduction](distances.mean((1, 2)))


class ARIQALoss(_DistanceLoss):
    """`functional.ariqa`, less what the target itself would get. The target and the background get no gradient.

    So it is 0 on identical input. It can fall below 0, for a view that is even less like the background.
    """

    _system = "ariqa"

    def forward(self, preds: Tensor, target: Tensor, background: Tensor, saliency: Saliency = None) -> Tensor:
        excess = self._judge.over(
            preds, constant(target), constant(background), saliency, self.validate_args, from_best=True
        )
        return REDUCTIONS[self.reduction](excess.mean(1))
