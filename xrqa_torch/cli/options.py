"""Options that several commands share."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from xrqa_torch.errors import InputError

if TYPE_CHECKING:
    from xrqa_torch.vision import Display

DisplayName = Annotated[
    str,
    Option(
        "--display",
        metavar="NAME|FILE",
        help="quest_pro, standard_hmd, standard_fhd, standard_4k, standard_hdr_pq, or a JSON or TOML file.",
    ),
]
Resolution = Annotated[str | None, Option(metavar="WxH", help="Change the display's pixels (per eye).")]
FieldOfView = Annotated[
    float | None, Option("--fov", help="Change it to a headset of this diagonal field, in degrees.")
]
Diagonal = Annotated[float | None, Option(help="Change it to a flat screen of this diagonal, in inches.")]
Distance = Annotated[float | None, Option(help="Change the distance to a flat screen, in metres.")]
Peak = Annotated[float | None, Option(help="Change the display's white, in cd/m².")]
Black = Annotated[float | None, Option(help="Change the display's black, in cd/m².")]
Foveated = Annotated[
    bool | None,
    Option("--foveated/--no-foveated", help="Whether sensitivity falls away from the gaze. By default, in headsets."),
]
GazeOption = Annotated[
    str | None,
    Option(
        "--gaze", metavar="X,Y|FILE", help="In frame pixels: one point, or a table with columns x, y and a row a frame."
    ),
]
AssumeMatrix = Annotated[str | None, Option(metavar="NAME", help="For untagged video: bt601, bt709 or bt2020.")]
AssumeRange = Annotated[str | None, Option(metavar="NAME", help="For untagged video: limited or full.")]
Device = Annotated[str, Option(help="cpu, cuda or cuda:N.")]
Label = Annotated[str | None, Option(metavar="COLUMN", help="The ratings. By default the only one of mos, dmos, mosz.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of the table.")]


def build_display(name: str, resolution: str | None, **fields: float | None) -> "Display":
    """The named display, with the fields that are not None changed."""
    from xrqa_torch.vision import Display

    changes = {field: value for field, value in fields.items() if value is not None}
    if resolution is not None:
        if not (size := re.fullmatch(r"\s*(\d+)\s*[xX×]\s*(\d+)\s*", resolution)):
            raise InputError(f"--resolution must look like 2064x2208, not {resolution!r}")
        changes |= {"width": int(size[1]), "height": int(size[2])}
    return Display.load(name, **changes)


def parse_gaze(text: str | None) -> tuple[float, float] | Path | None:
    if text is None:
        return None
    try:
        x, y = map(float, text.split(","))
    except ValueError:
        if not Path(text).exists():
            raise InputError(f"--gaze must be X,Y or a file, and {text!r} is neither") from None
        return Path(text)
    return x, y
