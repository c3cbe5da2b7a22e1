"""Training DeepCGH on photographs, through the optics and without labels."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from xrqa_torch.errors import check_counts
from xrqa_torch.simulation import DeepCGH, reconstruct
from xrqa_torch.training.data import Item, Random
from xrqa_torch.training.folders import FolderData
from xrqa_torch.training.images import random_crops
from xrqa_torch.training.task import Task
from xrqa_torch.vision.photometry import srgb_to_grey


class PhotoData(FolderData):
    """Random squares of side `crop`, flipped at random. A held-out photograph always gives the same square."""

    def __init__(self, crop: int, **folder: Any) -> None:
        check_counts(32, crop=crop)
        super().__init__(min_side=crop, **folder)
        self.crop = crop

    def training_item(self, key: int, random: Random) -> Item:
        (image,) = random_crops([self.images[self.files[key]]], self.crop, random)
        return {"target": image.flip(-1) if random.random() < 0.5 else image}

    held_out_item = training_item  # type: ignore[assignment]


class DeepCGHTask(Task):
    """Minimises `loss(reconstruction, target)` on sRGB images. `network` has the arguments of `DeepCGH`."""

    system, monitor = "deepcgh", "psnr"

    def __init__(self, network: dict[str, Any], loss: nn.Module, **task: Any) -> None:
        super().__init__(**task)
        self.network, self.loss = DeepCGH(**network), loss

    def _shown(self, batch: Item) -> tuple[Tensor, Tensor]:
        target = srgb_to_grey(batch["target"]) if self.network.channels == 1 else batch["target"]
        return reconstruct(self.network(target), self.network.propagation, target), target

    def losses(self, batch: Item) -> dict[str, Tensor]:
        return {"loss": self.loss(*self._shown(batch))}

    def judge(self, batch: Item) -> Tensor:
        shown, target = self._shown(batch)
        return -10 * torch.log10(F.mse_loss(shown.clamp(0, 1), target, reduction="none").mean((1, 2, 3)))

    def figures(self, rows: list[int], judged: np.ndarray) -> dict[str, float]:
        return {"psnr": float(judged.mean())}
