"""The one way to pretrained weights: the weights folder, or else the hub. No pickled object is ever loaded."""

import os
from pathlib import Path

import torch
from torch import Tensor, nn

from xrqa_torch.errors import InputError
from xrqa_torch.files import PathLike, existing_file

_SUFFIXES = (".safetensors", ".pth", ".pt")


def weights_folder() -> Path:
    return Path(os.environ.get("XRQA_WEIGHTS") or Path.home() / ".cache" / "xrqa")


def read_weights(path: PathLike) -> dict[str, Tensor]:
    """The tensors in a safetensors file, or in a PyTorch file that holds plain data only."""
    from safetensors.torch import load_file

    file = existing_file(path)
    try:
        state = load_file(file) if file.suffix == ".safetensors" else torch.load(file, "cpu", weights_only=True)
    except Exception:  # Each kind of damage has an error type of its own.
        raise InputError(f"{file}: damaged, or not a file of plain tensors; pickled objects are never loaded") from None
    if isinstance(state, dict) and isinstance(state.get("state_dict"), dict):
        state = state["state_dict"]
    if not isinstance(state, dict) or not any(isinstance(value, Tensor) for value in state.values()):
        raise InputError(f"{file}: holds no named tensors")
    return {key: value for key, value in state.items() if isinstance(value, Tensor)}


def find_weights(name: str, url: str) -> Path:
    """The file for `name` in the weights folder or in PyTorch's cache, fetched from `url` if it is in neither."""
    local = [weights_folder() / f"{name}{suffix}" for suffix in _SUFFIXES]
    cached = Path(torch.hub.get_dir(), "checkpoints", url.rsplit("/", 1)[-1])
    for file in filter(Path.is_file, [*local, cached]):
        return file
    reason = "HF_HUB_OFFLINE is set"
    if os.environ.get("HF_HUB_OFFLINE", "").lower() not in ("1", "true", "yes", "on"):
        try:
            cached.parent.mkdir(parents=True, exist_ok=True)
            torch.hub.download_url_to_file(url, str(cached), torch.hub.HASH_REGEX.search(cached.name)[1])  # type: ignore[index]
            return cached
        except (OSError, RuntimeError) as error:
            reason = f"the download failed: {error}"
    raise InputError(f"the weights of {name} are missing, and {reason}; save {url} as {local[1]}")


def load_into(module: nn.Module, path: PathLike, prefix: str = "") -> None:
    """Fill every tensor of `module` from the file's keys that start with `prefix`, so that none stays random."""
    state = read_weights(path)
    for key, ours in module.state_dict().items():
        if prefix + key not in state or state[prefix + key].shape != ours.shape:
            raise InputError(f"{path}: is not for this network: it lacks {prefix + key} of shape {list(ours.shape)}")
    module.load_state_dict({key: state[prefix + key] for key in module.state_dict()})
