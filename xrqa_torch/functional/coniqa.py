"""ConIQA on tensors."""

from torch import Tensor

from xrqa_torch.files import PathLike
from xrqa_torch.functional.framewise import frame_scores
from xrqa_torch.functional.inputs import as_clips
from xrqa_torch.models.coniqa import MIN_SIDE, ConIQAModel, mos_to_merit
from xrqa_torch.models.trained import load_trained
from xrqa_torch.tensor_checks import check_min_side


class ConIQAJudge:
    """A trained ConIQA, for the function, the Metric, the loss and the files alike."""

    def __init__(self, model: PathLike | None) -> None:
        loaded = load_trained(model, "coniqa", ConIQAModel)
        self._network, self.scale, self.source = loaded.network, loaded.scale, loaded.source

    def _mos(self, preds: Tensor, target: Tensor) -> Tensor:
        return self._network.on(preds.device, preds.dtype)(preds.expand(-1, 3, -1, -1), target.expand(-1, 3, -1, -1))

    def mos(self, preds: Tensor, target: Tensor, validate_args: bool) -> Tensor:
        """[B, T] by eq. 1, from 0 to 5."""
        clips = as_clips(preds, target, validate_args)
        check_min_side(preds.shape[-2], preds.shape[-1], MIN_SIDE)
        return frame_scores(self._mos, *clips)

    def ratings(self, preds: Tensor, target: Tensor, validate_args: bool) -> Tensor:
        """[B, T] on the ratings' own scale."""
        mos = self.mos(preds, target, validate_args)
        return mos if self.scale is None else self.scale.rating(mos_to_merit(mos))


def coniqa(preds: Tensor, target: Tensor, model: PathLike | None = None, *, validate_args: bool = True) -> Tensor:
    """ConIQA's predicted rating, [B], on the scale and in the direction of the ratings that it was trained on.

    Args:
        preds, target, validate_args: As for `holoqa`, at least 16×16. A clip's score is the mean of its frames'.
        model: The file from `xrqa train experiment=coniqa`. No weights come with the toolkit.
    """
    return ConIQAJudge(model).ratings(preds, target, validate_args).mean(1)
