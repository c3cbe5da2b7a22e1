"""`xrqa simulate`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from xrqa_torch.cli.console import progress_bar, report, reported_warnings
from xrqa_torch.cli.holograms import hologram, hologram_pairs

simulate = Typer(no_args_is_help=True, rich_markup_mode=None, help="Make content to try the metrics and losses on.")
simulate.command()(hologram)
simulate.command()(hologram_pairs)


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
