"""Scoring test files with a progress bar, and printing what came of it."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from xrqa_torch.cli.console import print_table, printable, progress_bar, report_error, reported_warnings
from xrqa_torch.errors import InputError
from xrqa_torch.files import json_text

if TYPE_CHECKING:
    from xrqa_torch.functional.files import Result


def score_each(tests: Sequence[Path], reference: Path, metrics: Sequence[str], **options: Any) -> list[list["Result"]]:
    """Each test's results. A bad file is reported and has none, and the others are still scored."""
    from xrqa_torch.functional import score_files

    results = []
    said: set[str] = set()
    for test in tests:
        try:
            with reported_warnings(said), progress_bar(test.name) as progress:
                results.append(score_files(test, reference, metrics, progress=progress, **options))
        except InputError as error:
            results.append([])
            if str(error) not in said:
                said.add(str(error))
                report_error(error)
    return results


def settings_line(result: "Result") -> str:
    """What to quote beside a score."""
    from xrqa_torch.functional.catalogue import find_metric

    settings = result.settings
    info = find_metric(result.metric)
    head, scale = settings.get("head", {}), f"{info.span}, {info.direction}"
    if "label" in head:
        direction = {True: ", higher is better", False: ", lower is better", None: ""}[head["higher_is_better"]]
        scale = f"predicted {head['label']}{direction}"
    parts = [f"{info.name}: {scale}", *filter(None, [settings.get("library")])]
    if display := settings.get("display"):
        gaze = f"gaze {settings['gaze']}" if settings["foveated"] else "not foveated"
        parts.append(f"{display['name']} ({display['ppd']:.1f} ppd, {display['peak']:g} cd/m², {gaze})")
    if region := settings["region"]:
        box = ("tracked {}×{} window" if region["tracking"] else "{}×{} box").format(*settings["boxes"]["window"])
        parts.append(f"{region['kind']}, {box}, from {settings['boxes']['found_by']}")
    parts += [f"{settings['fps']:.5g} fps" if settings["fps"] else "still image", f"xrqa {settings['xrqa_version']}"]
    line = "; ".join(parts) + "."
    if head:
        line += f" Head fitted on {head['fitted_on']}; {head['note']}."
    return printable(line)


def print_results(results: Sequence["Result"], as_json: bool) -> None:
    if not results:
        return
    if as_json:
        print(json_text([asdict(result) for result in results]))
        return
    from xrqa_torch.functional.catalogue import find_metric

    rows = []
    for result in results:
        worst = (min if find_metric(result.metric).higher_is_better else max)(result.per_frame, default=0)
        worst_frame = f"{worst:#.4g} (frame {result.per_frame.index(worst)})" if len(result.per_frame) > 1 else "-"
        rows.append((result.test, result.metric, f"{result.score:#.4g}", worst_frame, result.frames))
    print_table(("test", "metric", "score", "worst", "frames"), rows, text_columns=2)
    print("", *dict.fromkeys(map(settings_line, results)), sep="\n")
