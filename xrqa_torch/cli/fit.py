"""`xrqa fit`"""

from dataclasses import asdict
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from xrqa_torch.cli import options
from xrqa_torch.cli.console import print_table, printable, progress_bar, report, reported_warnings
from xrqa_torch.errors import InputError
from xrqa_torch.files import check_output, json_text

_FIT_VERSION = 1
_MOST_SETS_IN_PAIRS = 4


def fit(
    table: Annotated[Path, Argument(help="A table with ratings, contents and columns of features.")],
    label: options.Label = None,
    features: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]COLUMNS", help="One set: names, wildcards or @groups, with commas. Repeat it to compare."
        ),
    ] = None,
    ablate: Annotated[bool, Option("--ablate", help="Add HoloQA's feature groups, alone and together.")] = False,
    content: Annotated[
        str | None, Option(metavar="COLUMN", help="What must not be on both sides of a split. By default content.")
    ] = None,
    splits: Annotated[int, Option(min=0, help="Random 80/20 splits by content. The HoloQA paper has 1,000.")] = 100,
    seed: Annotated[int, Option(min=0, max=2**32 - 1, help="For the splits.")] = 0,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Fit the first set on all rows, and save it as .safetensors.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Fit an RBF SVR from features to ratings, and measure it on unseen content."""
    from xrqa_torch.evaluation.feature_table import read_features
    from xrqa_torch.evaluation.protocol import compare, content_splits, cross_validate, medians

    if out is not None:
        check_output(out, [table], (".safetensors",))
    elif splits == 0:
        raise InputError("with --splits 0 and no --out, there is nothing to do")
    with reported_warnings():
        data = read_features(table, features or (), label, content, ablate)
        first, results = next(iter(data.sets)), {}
        try:
            folds = content_splits(data.contents, splits, seed) if splits else []
            for name in data.sets if splits else ():
                with progress_bar(name) as progress:
                    results[name] = cross_validate(data.matrix(name), data.labels, data.contents, folds, progress)
            model = None if out is None else data.fit(first)
        except InputError as error:
            raise InputError(f"{table}: {error}") from None
    sets: dict[str, Any] = {
        name: medians(values) | {"features": data.sets[name], "splits": values} for name, values in results.items()
    }
    ranked = sorted(sets, key=lambda name: -sets[name]["srcc"]) if splits > 1 else []
    # With many sets, the terminal has room for the best one's tests only.
    rivals = list(combinations(ranked, 2))[
        : len(ranked) - 1 if len(ranked) > _MOST_SETS_IN_PAIRS and not as_json else None
    ]
    tests = [{"first": a, "second": b} | asdict(compare(results[a]["srcc"], results[b]["srcc"])) for a, b in rivals]
    settings = {
        "label": data.label,
        "rows": len(data.labels),
        "contents": len(set(data.contents)),
        "splits": splits,
        "seed": seed,
    }
    if model is not None and out is not None:
        model.details["held_out"] = medians(results[first]) | {"splits": splits} if splits else None
        model.save(out)
        report(f"wrote {out}")
    if as_json:
        print(json_text({"format_version": _FIT_VERSION, "sets": sets, "t_tests": tests, "settings": settings}))
    elif sets:
        _print(sets, tests, settings)


def _print(sets: dict[str, Any], tests: list[dict[str, Any]], settings: dict[str, Any]) -> None:
    keys = ("srcc", "srcc_std", "krcc", "plcc", "rmse")
    rows = (
        (name, len(of["features"]), *("-" if of[key] is None else f"{of[key]:.4f}" for key in keys))
        for name, of in sets.items()
    )
    print_table(("set", "features", "SRCC", "its std", "KRCC", "PLCC", "RMSE"), rows)
    if tests:
        print()
        lines = (
            (t["first"], t["second"], f"{t['mean_difference']:+.4f}", f"{t['p']:.2g}", f"{t['p_corrected']:.2g}")
            for t in tests
        )
        print_table(("is this set", "better than", "mean SRCC", "p", "p for overlapping splits"), lines, text_columns=2)
    summary = "Medians over {splits} splits of {contents} contents ({rows} rows), against {label}; seed {seed}."
    summary += " PLCC and RMSE follow a logistic that is fitted on each test set."
    print(f"\n{printable(summary.format(**settings))}")
