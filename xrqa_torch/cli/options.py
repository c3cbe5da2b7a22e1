"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from xrqa_torch.errors import InputError

if TYPE_CHECKING:
    from xrqa_torch import Display, Region

DisplayName = Annotated[
    str | None,
    Option(
        "--display",
        metavar="NAME|FILE",
        help="quest_pro (the default), standard_hmd, _fhd, _4k, _hdr_pq or _hdr_hlg; or a JSON or TOML file.",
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
Roi = Annotated[str | None, Option(metavar="face|body", help="Only this region, found on the reference.")]
Tracking = Annotated[
    bool | None, Option("--track/--no-track", help="Follow the region frame by frame. By default one box covers all.")
]
Detector = Annotated[
    str | None, Option(metavar="NAME", help="For a body: alpha, plain, static or a torchvision detector's name.")
]
DetectorWeights = Annotated[Path | None, Option(metavar="FILE", help="The detector's weights.")]
Plate = Annotated[Path | None, Option(metavar="FILE", help="A picture of the empty, static background.")]
Mask = Annotated[Path | None, Option(metavar="FILE", help="Take the boxes from this mask video or image.")]
Boxes = Annotated[Path | None, Option(metavar="FILE|FOLDER", help="Take them from a table, or from YOLO's labels.")]
Stereo = Annotated[str | None, Option(metavar="sbs|tb", help="Frames hold both eyes: side by side, or top and bottom.")]
Eye = Annotated[str | None, Option(metavar="left|right", help="Only this one.")]
Fps = Annotated[float | None, Option(help="The frame rate of numbered frames and raw video.")]
RawSize = Annotated[str | None, Option(metavar="WxH", help="The frame size of .yuv, .raw and .rgb files.")]
RawFormat = Annotated[str | None, Option(metavar="NAME", help="Their pixel format, such as yuv420p10le.")]
AssumeMatrix = Annotated[str | None, Option(metavar="NAME", help="For untagged video: bt601, bt709 or bt2020.")]
AssumeRange = Annotated[str | None, Option(metavar="NAME", help="For untagged video: limited or full.")]
Device = Annotated[str, Option(help="cpu, cuda or cuda:N.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, help="For what is drawn at random.")]
Label = Annotated[str | None, Option(metavar="COLUMN", help="The ratings. By default the only one of mos, dmos, mosz.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON in place of the table.")]


def build_display(name: str | None, resolution: str | None, **fields: float | None) -> "Display | None":
    """The named display, with the fields that are not None changed; None if nothing was said."""
    from xrqa_torch.media.clip import parse_size
    from xrqa_torch.vision.display import DEFAULT_DISPLAY, Display

    changes = {field: value for field, value in fields.items() if value is not None}
    if resolution is not None:
        changes |= zip(("width", "height"), parse_size(resolution, "--resolution"), strict=True)
    return Display.load(DEFAULT_DISPLAY if name is None else name, **changes) if changes or name is not None else None


def build_region(*fields: Any) -> "Region | None":
    """From the options in the order of `Region`'s fields; None if nothing was said."""
    from xrqa_torch import Region

    return Region(*fields) if any(field is not None for field in fields) else None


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
