"""`xrqa score`"""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from xrqa_torch.cli import options
from xrqa_torch.cli.manifest import score_data_set
from xrqa_torch.cli.pictures import Pictures
from xrqa_torch.cli.results import print_results, score_each
from xrqa_torch.errors import InputError


def score(
    tests: Annotated[list[Path] | None, Argument(metavar="TEST...", help="The videos or images to judge.")] = None,
    ref: Annotated[Path | None, Option(metavar="FILE", help="Their reference.")] = None,
    manifest: Annotated[
        Path | None, Option(metavar="FILE", help="In place of both: a table with the columns test and reference.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="The manifest with its scores, as .csv.")] = None,
    features: Annotated[bool, Option("--features", help="Add the metrics' features to --out.")] = False,
    jobs: Annotated[int | None, Option(help="Rows of the manifest at a time. By default the cores, up to 4.")] = None,
    metric: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="By default holoqa. Repeat it, use commas, or say all. See xrqa list."),
    ] = None,
    display: options.DisplayName = None,
    resolution: options.Resolution = None,
    fov: options.FieldOfView = None,
    diagonal: options.Diagonal = None,
    distance: options.Distance = None,
    peak: options.Peak = None,
    black: options.Black = None,
    foveated: options.Foveated = None,
    gaze: options.GazeOption = None,
    roi: options.Roi = None,
    track: options.Tracking = None,
    detector: options.Detector = None,
    detector_weights: options.DetectorWeights = None,
    plate: options.Plate = None,
    mask: options.Mask = None,
    boxes: options.Boxes = None,
    model: Annotated[
        Path | None, Option(metavar="FILE", help="A HoloQA model from xrqa fit. Its settings become the defaults.")
    ] = None,
    config: Annotated[
        str | None, Option(metavar="NAME", help="The paper's features: holoqa, holoqa+, or either with _tracking.")
    ] = None,
    backbone: Annotated[
        str | None, Option(metavar="NAME", help="For content features: moco_v3 or a timm model.")
    ] = None,
    weights: Annotated[str | None, Option(metavar="FILE", help="The backbone's weights.")] = None,
    extended: Annotated[
        bool, Option("--extended", help="Add the features of map means, five bands and colour.")
    ] = False,
    assume_matrix: options.AssumeMatrix = None,
    assume_range: options.AssumeRange = None,
    device: options.Device = "cpu",
    heatmap: Annotated[
        Path | None, Option(metavar="FILE|FOLDER", help="Draw where it looks wrong, over the test image or video.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the score over time, as PNG, SVG or PDF.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Score videos or images against a reference, or every pair of a manifest."""
    fields = {"diagonal_fov": fov, "diagonal_inches": diagonal, "distance": distance, "peak": peak, "black": black}
    metrics = metric or ["holoqa"]
    conditions: dict[str, Any] = {
        "display": options.build_display(display, resolution, **fields),
        "foveated": foveated,
        "gaze": options.parse_gaze(gaze),
        "roi": options.build_region(roi, track, detector, detector_weights, plate, mask, boxes),
        "model": model,
        "config": config,
        "backbone": backbone,
        "weights": weights,
        "extended": extended,
        "device": device,
        "assume_matrix": assume_matrix,
        "assume_range": assume_range,
    }
    if manifest is not None:
        if tests or ref or heatmap or plot or as_json:
            raise InputError("--manifest does not go with test files, --ref, --heatmap, --plot or --json")
        if out is None:
            raise InputError("--manifest needs --out, to name the table of scores")
        score_data_set(manifest, out, metrics, features=features, jobs=jobs, **conditions)
        return
    if not tests or ref is None:
        raise InputError("name the test files and --ref, or a --manifest")
    if out or features or jobs:
        raise InputError("--out, --features and --jobs go with --manifest; for single files, --json has the features")
    pictures = Pictures(heatmap, plot, tests, ref, metrics, conditions)
    scored = score_each(tests, ref, metrics, **conditions)
    results = list(chain(*scored))
    print_results(results, as_json)
    pictures.draw(results)
    if not all(scored):
        raise Exit(1)
