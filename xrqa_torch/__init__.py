"""Perceptual quality metrics and losses for VR, AR and holography."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from xrqa_torch.errors import InputError, InputWarning
    from xrqa_torch.losses import PerceptualLoss
    from xrqa_torch.metrics import FovVideoVDP, HoloQA
    from xrqa_torch.vision import Display

__version__ = "0.1.0"
__all__ = ["Display", "FovVideoVDP", "HoloQA", "InputError", "InputWarning", "PerceptualLoss"]

# Names load on first use, so that `xrqa --help` does not wait for torch.
_HOMES = {
    "Display": "vision",
    "FovVideoVDP": "metrics",
    "HoloQA": "metrics",
    "InputError": "errors",
    "InputWarning": "errors",
    "PerceptualLoss": "losses",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
