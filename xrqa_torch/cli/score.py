"""`xrqa score`"""

from itertools import chain
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from xrqa_torch.cli import options
from xrqa_torch.cli.pictures import Pictures
from xrqa_torch.cli.results import print_results, score_each


def score(
    tests: Annotated[list[Path], Argument(metavar="TEST...", help="The videos or images to judge.")],
    ref: Annotated[Path, Option(help="Their reference.")],
    metric: Annotated[list[str] | None, Option(metavar="NAME", help="By default holoqa. May be repeated.")] = None,
    display: options.DisplayName = "quest_pro",
    resolution: options.Resolution = None,
    fov: options.FieldOfView = None,
    diagonal: options.Diagonal = None,
    distance: options.Distance = None,
    peak: options.Peak = None,
    black: options.Black = None,
    foveated: options.Foveated = None,
    gaze: options.GazeOption = None,
    assume_matrix: options.AssumeMatrix = None,
    assume_range: options.AssumeRange = None,
    device: options.Device = "cpu",
    heatmap: Annotated[
        Path | None, Option(metavar="FILE|FOLDER", help="Draw where it looks wrong, over the test image or video.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the score over time, as PNG, SVG or PDF.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Score videos or images against a reference."""
    fields = {"diagonal_fov": fov, "diagonal_inches": diagonal, "distance": distance, "peak": peak, "black": black}
    metrics = metric or ["holoqa"]
    conditions = {
        "display": options.build_display(display, resolution, **fields),
        "foveated": foveated,
        "gaze": options.parse_gaze(gaze),
        "device": device,
        "assume_matrix": assume_matrix,
        "assume_range": assume_range,
    }
    pictures = Pictures(heatmap, plot, tests, ref, metrics, conditions)
    scored = score_each(tests, ref, metrics, **conditions)
    results = list(chain(*scored))
    print_results(results, as_json)
    pictures.draw(results)
    if not all(scored):
        raise Exit(1)
