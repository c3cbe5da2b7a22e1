"""`xrqa simulate`"""

import math
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option, Typer

from xrqa_torch.cli import options
from xrqa_torch.cli.console import print_table, progress_bar, report, reported_warnings
from xrqa_torch.errors import InputError
from xrqa_torch.files import check_output

simulate = Typer(no_args_is_help=True, rich_markup_mode=None, help="Make content to try the metrics and losses on.")

_RGB_NANOMETRES = (638.0, 520.0, 450.0)


@simulate.command()
def hologram(
    image: Annotated[Path, Argument(help="What the hologram is to show.")],
    out: Annotated[Path, Option(metavar="FOLDER", help="Gets NAME_phase.png and NAME_reconstruction.png.")] = Path(),
    method: Annotated[Literal["gradient", "gs"], Option(help="Gradient descent, or Gerchberg–Saxton.")] = "gradient",
    loss: Annotated[Literal["perceptual", "mse"], Option(help="What gradient descent minimises.")] = "perceptual",
    steps: Annotated[int, Option(help="Iterations.")] = 250,
    step_size: Annotated[float, Option(help="Adam's first step, in radians.")] = 0.2,
    bits: Annotated[int, Option(min=1, max=8, help="The modulator's phase depth.")] = 8,
    grey: Annotated[bool, Option("--grey", help="One green laser showing the luminance, as for a grey image.")] = False,
    propagation: Annotated[Literal["asm", "fourier"], Option(help="Angular spectrum, or a lens.")] = "asm",
    wavelength: Annotated[
        list[float] | None, Option(min=100, help="Nanometres, once for each channel. By default 638, 520 and 450.")
    ] = None,
    pitch: Annotated[float, Option(min=0.01, help="The modulator's pixel pitch, in micrometres (asm).")] = 8,
    distance: Annotated[float, Option(help="From the modulator to the image, in millimetres (asm).")] = 20,
    pupil: Annotated[float | None, Option(help="An aperture's radius, as a share of the Nyquist frequency.")] = None,
    padded: Annotated[
        bool, Option("--padded", help="Lose the light that leaves the frame, not wrap it round.")
    ] = False,
    display: options.DisplayName = "standard_fhd",
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="For the starting phase.")] = 0,
    device: options.Device = "cpu",
) -> None:
    """Compute a phase-only hologram of an image, and what it would show."""
    import torch

    from xrqa_torch import PerceptualLoss, simulation
    from xrqa_torch.functional import holoqa
    from xrqa_torch.functional.conditions import find_device
    from xrqa_torch.media.reading import read_image
    from xrqa_torch.media.writing import write_image
    from xrqa_torch.vision import Display
    from xrqa_torch.vision.photometry import srgb_to_grey

    phase_path, shown_path = (out / f"{image.stem}_{name}.png" for name in ("phase", "reconstruction"))
    for path in (phase_path, shown_path):
        check_output(path, [image])
    viewed_on = Display.load(display or "standard_fhd")
    if viewed_on.transfer != "srgb":
        raise InputError(
            f"holograms are simulated in sRGB, and the display {viewed_on.name} takes {viewed_on.transfer}"
        )
    with reported_warnings():
        target = read_image(image)[None].to(find_device(device))
        try:
            holoqa(target, target, display=viewed_on)
        except InputError as error:
            raise InputError(f"{image}: {error}") from None
    if grey or bool((target == target[:, :1]).all()):
        target = srgb_to_grey(target)
    nanometres = wavelength or (_RGB_NANOMETRES if target.shape[1] == 3 else _RGB_NANOMETRES[1:2])
    optics: simulation.holograms.Propagation = simulation.FourierPropagation()
    if propagation == "asm":
        optics = simulation.AngularSpectrum(
            [nm * 1e-9 for nm in nanometres], pitch * 1e-6, distance * 1e-3, pupil, padded
        )
    elif wavelength or pupil is not None or padded:
        raise InputError("--wavelength, --pupil and --padded apply to --propagation asm only")

    with progress_bar(image.name) as progress:
        if method == "gs":
            phase = simulation.gerchberg_saxton(target, optics, steps, bits=bits, seed=seed, progress=progress)
        else:
            criterion = PerceptualLoss(viewed_on) if loss == "perceptual" else torch.nn.MSELoss()
            phase = simulation.optimise_hologram(
                target, optics, criterion, steps, step_size=step_size, bits=bits, seed=seed, progress=progress
            )
    shown = simulation.reconstruct(phase, optics, target).clamp(0, 1)
    write_image(phase_path, (phase[0] * (256 / (2 * math.pi))).round().to(torch.uint8))
    write_image(shown_path, shown[0])
    psnr = -10 * (shown - target).square().mean().log10()
    row = phase_path, shown_path, f"{float(psnr):.2f}", f"{float(holoqa(shown, target, display=viewed_on)):.1f}"
    print_table(("phase", "reconstruction", "psnr", "holoqa"), [row], text_columns=2)


@simulate.command()
def avatar(
    clips: Annotated[list[Path], Argument(metavar="CLIP...", help="Clean videos of an avatar.")],
    out: Annotated[Path, Option(metavar="FOLDER", help="Gets manifest.csv, and a folder for each clip.")],
    mask: Annotated[
        list[Path] | None, Option(metavar="FILE", help="One for each clip, unless it has alpha or a plain background.")
    ] = None,
    distortion: Annotated[
        list[str] | None,
        Option(metavar="NAME[=N,...]", help="latency, frame_rate, texture, geometry or compression. By default all."),
    ] = None,
) -> None:
    """Distort the avatar and nothing else, as streaming would, and write a manifest."""
    from xrqa_torch.evaluation.avatar_set import make_avatar_set, parse_steps

    steps = parse_steps(distortion or ())
    with reported_warnings(), progress_bar("frames") as progress:
        manifest = make_avatar_set(clips, mask or (), out, steps, progress)
    report(f"wrote {manifest}, with {len(clips) * len(steps)} pairs")
