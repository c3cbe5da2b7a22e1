"""`xrqa score`"""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from xrqa_torch.cli import options
from xrqa_torch.cli.manifest import score_data_set
from xrqa_torch.cli.pictures import Pictures
from xrqa_torch.cli.results import plan_scoring, print_results, score_each
from xrqa_torch.errors import InputError


@options.with_score_options()
def score(
    tests: Annotated[
        list[Path] | None, Argument(metavar="TEST...", help="The videos, images or folders to judge.")
    ] = None,
    ref: Annotated[Path | None, Option(metavar="FILE", help="Their reference. RQ-VQA needs none.")] = None,
    manifest: Annotated[
        Path | None, Option(metavar="FILE", help="In place of both: a table with the columns test and reference.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="The manifest with its scores, as .csv.")] = None,
    features: Annotated[
        bool | None,
        Option(
            "--features/--no-features",
            help="Add the metrics' features to --out; or leave HoloQA's out of --json and the cache, for speed.",
        ),
    ] = None,
    jobs: Annotated[int | None, Option(help="Rows of the manifest at a time. By default the cores, up to 4.")] = None,
    metric: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="By default holoqa, or the model's. Repeat it, use commas, or say all."),
    ] = None,
    heatmap: Annotated[
        Path | None, Option(metavar="FILE|FOLDER", help="Draw where it looks wrong, over the test image or video.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the score over time, as PNG, SVG or PDF.")] = None,
    as_json: options.AsJson = False,
    **given: Any,
) -> None:
    """Score videos or images against a reference, or every pair of a manifest."""
    metrics = metric or None
    if manifest is not None:
        if tests or ref or heatmap or plot or as_json:
            raise InputError("--manifest does not go with test files, --ref, --heatmap, --plot or --json")
        if out is None:
            raise InputError("--manifest needs --out, to name the table of scores")
        score_data_set(manifest, out, metrics, features=features, jobs=jobs, **given)
        return
    if not tests or (ref is None and given["model"] is None and metrics is None):
        raise InputError("name the test files and --ref, or a --manifest")
    if out or features or jobs or given["ar_types"]:
        raise InputError("--out, --features, --ar-types and --jobs go with --manifest; --json has a file's features")
    plan = plan_scoring(metrics, features=as_json and features is not False, **given)
    pictures = Pictures(heatmap, plot, tests, ref, plan)
    scored = score_each(tests, ref, plan)
    results = list(chain(*scored))
    print_results(results, as_json)
    pictures.draw(results)
    if not all(scored):
        raise Exit(1)
