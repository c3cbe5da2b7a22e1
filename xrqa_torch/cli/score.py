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
    ref: Annotated[Path | None, Option(metavar="FILE", help="Their reference. RQ-VQA needs none.")] = None,
    manifest: Annotated[
        Path | None, Option(metavar="FILE", help="In place of both: a table with the columns test and reference.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="The manifest with its scores, as .csv.")] = None,
    features: Annotated[bool, Option("--features", help="Add the metrics' features to --out.")] = False,
    jobs: Annotated[int | None, Option(help="Rows of the manifest at a time. By default the cores, up to 4.")] = None,
    metric: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="By default holoqa, or the model's. Repeat it, use commas, or say all."),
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
        Path | None, Option(metavar="FILE", help="From xrqa fit or xrqa train. Its settings become the defaults.")
    ] = None,
    config: Annotated[
        str | None, Option(metavar="NAME", help="The paper's features: holoqa, holoqa+, or either with _tracking.")
    ] = None,
    backbone: Annotated[
        str | None, Option(metavar="NAME", help="For content features, moco_v3 or a timm model; or for CFIQA.")
    ] = None,
    weights: Annotated[str | None, Option(metavar="FILE", help="The backbone's weights.")] = None,
    extended: Annotated[
        bool, Option("--extended", help="Add the features of map means, five bands and colour.")
    ] = False,
    background: Annotated[
        Path | None, Option(metavar="FILE", help="What is behind AR content: an image or video.")
    ] = None,
    displayed: Annotated[Path | None, Option(metavar="FILE", help="What the AR display emits, for Type I.")] = None,
    saliency: Annotated[Path | None, Option(metavar="FILE", help="The reference's saliency map.")] = None,
    ar_types: Annotated[
        bool, Option("--ar-types", help="Compare with the manifest's columns background and displayed too.")
    ] = False,
    feature_folder: Annotated[
        Path | None, Option(metavar="FOLDER", help="RQ-VQA's features, in its authors' layout.")
    ] = None,
    resize: Annotated[
        str | None, Option(metavar="FILTER", help="Scale a test to the reference: bicubic, bilinear or nearest.")
    ] = None,
    resample: Annotated[bool, Option("--resample", help="Hold or drop its frames to the reference's rate.")] = False,
    by_frame: Annotated[bool, Option("--by-frame", help="Pair frames by number, whatever their rates say.")] = False,
    offset: Annotated[int, Option(help="Skip so many of its frames, or if negative, of the reference's.")] = 0,
    trim: Annotated[bool, Option("--trim", help="Stop at the end of the shorter.")] = False,
    stereo: options.Stereo = None,
    eye: options.Eye = None,
    fps: options.Fps = None,
    raw_size: options.RawSize = None,
    raw_format: options.RawFormat = None,
    assume_matrix: options.AssumeMatrix = None,
    assume_range: options.AssumeRange = None,
    device: options.Device = "cpu",
    engine: Annotated[
        str, Option(metavar="NAME", help="auto, modules, or compiled: the modules through torch.compile, for a GPU.")
    ] = "auto",
    heatmap: Annotated[
        Path | None, Option(metavar="FILE|FOLDER", help="Draw where it looks wrong, over the test image or video.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the score over time, as PNG, SVG or PDF.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """Score videos or images against a reference, or every pair of a manifest."""
    fields = {"diagonal_fov": fov, "diagonal_inches": diagonal, "distance": distance, "peak": peak, "black": black}
    metrics = metric or None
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
        "background": background,
        "displayed": displayed,
        "saliency": saliency,
        "feature_folder": feature_folder,
        "resize": resize,
        "resample": resample,
        "by_frame": by_frame,
        "offset": offset,
        "trim": trim,
        "stereo": stereo,
        "eye": eye,
        "fps": fps,
        "raw_size": raw_size,
        "raw_format": raw_format,
        "device": device,
        "engine": engine,
        "assume_matrix": assume_matrix,
        "assume_range": assume_range,
    }
    if manifest is not None:
        if tests or ref or heatmap or plot or as_json:
            raise InputError("--manifest does not go with test files, --ref, --heatmap, --plot or --json")
        if out is None:
            raise InputError("--manifest needs --out, to name the table of scores")
        score_data_set(manifest, out, metrics, features=features, ar_types=ar_types, jobs=jobs, **conditions)
        return
    if not tests or (ref is None and model is None and metrics is None):
        raise InputError("name the test files and --ref, or a --manifest")
    if out or features or jobs or ar_types:
        raise InputError("--out, --features, --ar-types and --jobs go with --manifest; --json has a file's features")
    pictures = Pictures(heatmap, plot, tests, ref, metrics, conditions)
    scored = score_each(tests, ref, metrics, features=as_json, **conditions)
    results = list(chain(*scored))
    print_results(results, as_json)
    pictures.draw(results)
    if not all(scored):
        raise Exit(1)
