"""Does the perceptual loss give better pictures than MSE? Judged by ColorVideoVDP, with PSNR and LPIPS beside it.

    pip install ".[bench]"
    python benchmarks/losses.py PHOTO... [--task NAME]

Each photograph is cut to a square and reduced to 256×256. Every loss gets the same start, steps and schedule, and is
reported at the step size that gives it the best mean JOD.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pycvvdp
import torch
import torch.nn.functional as F
from common import print_table
from piq import ssim
from torch import Tensor

from xrqa_torch import PerceptualLoss
from xrqa_torch.media.reading import read_image
from xrqa_torch.media.writing import write_image
from xrqa_torch.models.deep_baselines import build_lpips
from xrqa_torch.models.weights import frozen_network, torchvision_weights
from xrqa_torch.simulation import AngularSpectrum, optimise_hologram, reconstruct
from xrqa_torch.simulation.holograms import Loss
from xrqa_torch.vision.photometry import srgb_to_grey

SIDE, STEPS = 256, 250
SPLATS = 1000
# A search starts here and doubles or halves until both neighbours are worse.
FIRST_STEP_SIZE = 0.2


def load(path: Path) -> Tensor:
    image = read_image(path)
    side = min(image.shape[1:])
    top, left = ((size - side) // 2 for size in image.shape[1:])
    return F.interpolate(image[None, :, top : top + side, left : left + side], SIDE, mode="area")


def hologram(target: Tensor, loss: Loss, step_size: float, bits: int | None) -> Tensor:
    optics = AngularSpectrum(520e-9, 8e-6, 0.02, pupil=0.6)
    return reconstruct(optimise_hologram(target, optics, loss, STEPS, step_size=step_size, bits=bits), optics, target)


def splats(target: Tensor, loss: Loss, step_size: float) -> Tensor:
    """A sum of upright Gaussians: 7,000 parameters for 196,608 values."""
    generator = torch.Generator().manual_seed(0)
    centres = (torch.rand(SPLATS, 2, generator=generator) * SIDE / 16).to(target).repeat(len(target), 1, 1)
    log_widths, colours = torch.full_like(centres, 1.8), target.new_zeros(len(target), 3, SPLATS)
    pixels = torch.arange(SIDE).to(target) + 0.5

    def render() -> Tensor:
        distances = (pixels - 16 * centres[..., None]) * (-log_widths[..., None]).exp()
        rows, columns = (-0.5 * distances.square()).clamp(min=-20).exp()[:, None].unbind(3)
        return 0.5 + (rows * colours[..., None]).mT @ columns

    optimiser = torch.optim.Adam([x.requires_grad_() for x in (centres, log_widths, colours)], step_size, eps=1e-20)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        optimiser.zero_grad()
        loss(render(), target).backward()
        optimiser.step()
        schedule.step()
    return render().detach()


def ssim_loss(preds: Tensor, target: Tensor) -> Tensor:
    # piq refuses values outside 0..1, so they are clipped with the gradient passed through.
    return 1 - ssim(preds.detach().clamp(0, 1) + (preds - preds.detach()), target)


TASKS = {
    "3-bit": (partial(hologram, bits=3), srgb_to_grey),
    "continuous": (partial(hologram, bits=None), srgb_to_grey),
    "splats": (splats, torch.clone),
}


def perceptual_loss(target: Tensor, display: str) -> Loss:
    # Unchecked, since the splats swing far out of range at the larger step sizes. The judge is not foveated.
    fixed = PerceptualLoss(display, foveated=False, validate_args=False).for_target(target)
    return lambda preds, _: fixed(preds)


LOSSES: dict[str, Callable[[Tensor, str], Loss]] = {
    "MSE": lambda target, display: F.mse_loss,
    "SSIM": lambda target, display: ssim_loss,
    "PerceptualLoss": perceptual_loss,
}
Outcome = tuple[Tensor, Tensor]
"""The pictures and their JODs."""


def at_best_step_size(run: Callable[[float], Outcome]) -> tuple[float, Outcome]:
    tried = {FIRST_STEP_SIZE: run(FIRST_STEP_SIZE)}
    while True:
        best = max(tried, key=lambda size: tried[size][1].mean())
        untried = [size for size in (best * 2, best / 2) if size not in tried]
        if not untried:
            return best, tried[best]
        tried[untried[0]] = run(untried[0])


def compare(task: str, losses: list[str], photos: Tensor, display: str, pictures: Path | None) -> None:
    solve, convert = TASKS[task]
    targets = convert(photos)
    in_colour = targets.expand(-1, 3, -1, -1)
    judge = pycvvdp.cvvdp(display_name=display, device=photos.device, quiet=True)
    lpips = frozen_network(build_lpips, torchvision_weights("vgg16"), photos.device)

    def run(loss: str, step_size: float) -> Outcome:
        solved = [solve(target, LOSSES[loss](target, display), step_size) for target in targets.split(2)]
        shown = torch.cat(solved).clamp(0, 1).expand(-1, 3, -1, -1)
        return shown, torch.stack(
            [judge.predict(*pair, dim_order="CHW")[0] for pair in zip(shown, in_colour, strict=True)]
        )

    rows, baseline = [], None
    for name in losses:
        step_size, (shown, jods) = at_best_step_size(partial(run, name))
        baseline = jods if baseline is None else baseline
        gains = jods - baseline
        psnr = -10 * (shown - in_colour).square().mean((1, 2, 3)).log10().mean()
        distance = lpips(shown, in_colour, normalize=True).mean()
        gain = f"{gains.mean():+.2f} ({gains.min():+.2f} to {gains.max():+.2f})"
        rows.append((name, f"{step_size:g}", f"{jods.mean():.2f}", gain, f"{psnr:.1f}", f"{distance:.3f}"))
        if pictures:
            write_image(pictures / f"{task}_{name}.png", torch.cat(list(shown), dim=-1))
    print(f"\n{task}, {len(photos)} photographs, {display}\n")
    print_table(("loss", "step size", "JOD", "above MSE", "PSNR", "LPIPS"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", type=Path, nargs="+")
    parser.add_argument("--task", choices=TASKS, action="append")
    parser.add_argument("--loss", choices=LOSSES, action="append")
    parser.add_argument("--display", default="standard_fhd")
    parser.add_argument("--pictures", type=Path, help="save the results in this folder")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    loaded = torch.cat([load(path) for path in arguments.photos]).to(arguments.device)
    for chosen in arguments.task or TASKS:
        losses = list(dict.fromkeys(["MSE", *(arguments.loss or LOSSES)]))
        compare(chosen, losses, loaded, arguments.display, arguments.pictures)
