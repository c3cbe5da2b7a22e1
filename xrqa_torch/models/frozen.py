"""Networks that judge, and are never trained by the model that holds them."""

import copy
from collections.abc import Callable
from threading import RLock
from typing import Any, Generic, TypeVar

import torch
from torch import nn

Network = TypeVar("Network", bound=nn.Module)
# One lock for finding weights and for building, since each happens within the other.
BUILDING = RLock()


class Frozen(Generic[Network]):
    """A network in evaluation mode. This is no module, so it stays out of every `state_dict` and ignores `.train()`."""

    def __init__(self, build: Callable[[], Network]) -> None:
        # Building draws random numbers, which must not move the caller's generator, nor differ between runs.
        with BUILDING, torch.inference_mode(False), torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(0)
            self.module = build().eval().requires_grad_(False)
        self._copies: dict[tuple[torch.device, torch.dtype], Network] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_copies": {}}

    def __deepcopy__(self, memo: object) -> "Frozen[Network]":
        return self

    def on(self, device: torch.device, dtype: torch.dtype = torch.float32) -> Network:
        """The network there, copied on first use."""
        if device.type == "cpu" and dtype == torch.float32:
            return self.module
        if (device, dtype) not in self._copies:
            # The tensors go straight there, with no second copy on the way.
            with torch.inference_mode(False):
                tensors = (*self.module.parameters(), *self.module.buffers())
                moved = {id(x): x.detach().to(device, dtype if x.dtype == torch.float32 else x.dtype) for x in tensors}
                self._copies[device, dtype] = copy.deepcopy(self.module, moved)
        return self._copies[device, dtype]
