"""A fitted support vector regressor (SVR) as a differentiable module, and its file."""

import json
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike, atomic_output, existing_file

FORMAT, FORMAT_VERSION = "xrqa-svr", 1
_TENSORS = ("mean", "scale", "support", "coefficients", "intercept")


class Regressor(nn.Module):
    """Features [..., F] to ratings [...]: intercept + Σ coefficients · exp(−‖(x − mean) / scale − support‖²).

    The kernel's width is part of `scale`. The numbers are float64 constants, not parameters or buffers: they follow the
    input to its device, stay out of the owner's `state_dict`, and survive `.half()`.

    Attributes:
        features: The names of the F features, in order.
        details: The label, the hyper-parameters, what it was fitted on, and the features' settings.
    """

    def __init__(self, tensors: dict[str, Tensor], features: Sequence[str], details: dict[str, Any]) -> None:
        super().__init__()
        self.features, self.details = tuple(features), details
        self.constants = {name: tensors[name].detach().double().contiguous() for name in _TENSORS}
        count, width = len(self.constants["coefficients"]), len(self.features)
        shapes = [(width,), (width,), (count, width), (count,), ()]
        if [x.shape for x in self.constants.values()] != shapes or not all(
            x.isfinite().all() for x in tensors.values()
        ):
            raise InputError("the regressor's tensors are not finite, or do not fit its features")

    def _apply(self, fn: Any, recurse: bool = True) -> "Regressor":
        """Follow `.to(device)`, so that no call has to copy, but keep the precision."""
        device = fn(torch.empty(0, device=self.constants["mean"].device)).device
        self.constants = {name: x.to(device) for name, x in self.constants.items()}
        return self

    def forward(self, features: Tensor) -> Tensor:
        if features.ndim == 0 or features.shape[-1] != len(self.features):
            raise InputError(f"the regressor takes [..., {len(self.features)}] features, not {list(features.shape)}")
        mean, scale, support, coefficients, intercept = (x.to(features.device) for x in self.constants.values())
        x = (features.double() - mean) / scale
        distances = x.square().sum(-1, keepdim=True) - 2 * x @ support.T + support.square().sum(-1)
        ratings = torch.exp(-distances) @ coefficients + intercept
        return ratings if features.dtype == torch.float64 else ratings.float()

    def save(self, path: PathLike) -> None:
        """As safetensors, with the rest as JSON in its metadata."""
        from safetensors.torch import save

        record = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "features": self.features,
            "details": self.details,
        }
        with atomic_output(path) as partial:
            partial.write_bytes(
                save({name: x.cpu() for name, x in self.constants.items()}, {"xrqa": json.dumps(record)})
            )

    @classmethod
    def load(cls, path: PathLike) -> "Regressor":
        from safetensors import SafetensorError, safe_open

        source = existing_file(path)
        try:
            with safe_open(source, "pt") as file:
                record = json.loads(file.metadata()["xrqa"])
                if record["format"] == FORMAT and record["format_version"] == FORMAT_VERSION:
                    tensors = {name: file.get_tensor(name).clone() for name in _TENSORS}
                    return cls(tensors, record["features"], record["details"])
        except (SafetensorError, ValueError, KeyError, TypeError):
            raise InputError(f"{path}: damaged, or not a model that xrqa fit saved") from None
        found = f"{record['format']} version {record['format_version']}"
        raise InputError(f"{path}: is {found}, and this release reads {FORMAT} version {FORMAT_VERSION}")
