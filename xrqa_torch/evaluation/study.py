"""Every score column of a table against its ratings: the table in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from xrqa_torch.errors import InputError, warn
from xrqa_torch.evaluation import columns
from xrqa_torch.evaluation.correlations import FEWEST_ROWS_FOR_LOGISTIC, Agreement, agreement, checked_columns
from xrqa_torch.evaluation.logistic import check_parameters, fit_logistic
from xrqa_torch.evaluation.roc import Roc, roc_analysis
from xrqa_torch.evaluation.weighted_rank import pwrc
from xrqa_torch.files import PathLike
from xrqa_torch.functional.registry import known_metric
from xrqa_torch.media.tables import Table, column_key, read_table
from xrqa_torch.scoring.score_table import is_feature, read_settings

EVALUATION_VERSION = 1


def _plain(result: Agreement | Roc) -> dict[str, Any]:
    """Without the curves, which are the fields that do not compare."""
    return {item.name: getattr(result, item.name) for item in fields(result) if item.compare}


@dataclass
class Verdict:
    """One score column on one set of rows. What could not be worked out is None, and `notes` says why."""

    agreement: Agreement | None = None
    pwrc: float | None = None
    pwrc_unflipped: float | None = None
    roc: Roc | None = None
    notes: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        empty = dict.fromkeys(item.name for item in fields(Agreement) if item.compare)
        extras = {"pwrc": self.pwrc, "pwrc_unflipped": self.pwrc_unflipped, "roc": self.roc and _plain(self.roc)}
        return (_plain(self.agreement) if self.agreement else empty) | extras | {"notes": self.notes}


@dataclass(frozen=True)
class Study:
    """`verdicts` is keyed by score column, and `breakdown` by grouping column, then group, then score column."""

    path: Path
    settings: dict[str, Any]
    labels: np.ndarray
    scores: dict[str, np.ndarray]
    verdicts: dict[str, Verdict]
    groups: dict[str, list[str]]
    breakdown: dict[str, dict[str, dict[str, Verdict]]]
    notes: list[str]

    def as_dict(self) -> dict[str, Any]:
        """What `xrqa evaluate --json` prints."""
        return {
            name: verdict.as_dict()
            | {
                "by": {
                    by: {group: of[name].as_dict() for group, of in groups.items()}
                    for by, groups in self.breakdown.items()
                }
            }
            | {"settings": self.settings}
            for name, verdict in self.verdicts.items()
        }


@dataclass(frozen=True)
class _Ratings:
    """`raw` holds the means that `std` belongs to, which may be on another scale than `labels`."""

    labels: np.ndarray
    raw: np.ndarray
    std: np.ndarray | None
    logistic: int

    def judge(self, scores: np.ndarray, rows: np.ndarray) -> Verdict:
        verdict = Verdict()
        rows = rows & np.isfinite(self.labels)
        kept = rows & np.isfinite(scores)
        if missing := int(rows.sum() - kept.sum()):
            verdict.notes.append(f"{missing} of {rows.sum()} rows have no finite score, and are left out")
        try:
            verdict.agreement = found = agreement(scores[kept], self.labels[kept], self.logistic)
            if found.curve is None:
                verdict.notes.append(
                    f"too few rows for PLCC and RMSE: {found.n}, and they need {FEWEST_ROWS_FOR_LOGISTIC}"
                )
            elif self.std is not None:
                spread = kept & np.isfinite(self.raw) & np.isfinite(self.std)
                if lacking := int(kept.sum() - spread.sum()):
                    verdict.notes.append(f"PWRC leaves out {lacking} rows without a standard deviation")
                x, raw, std = checked_columns(
                    scores=scores[spread], means=self.raw[spread], deviations=self.std[spread]
                )
                curve = found.curve if self.raw is self.labels else fit_logistic(x, raw, self.logistic)
                verdict.pwrc, verdict.pwrc_unflipped = (pwrc(curve(x), raw, std, flip) for flip in (True, False))
        except InputError as error:
            verdict.notes.append(f"no PWRC: {error}" if verdict.agreement else str(error))
        return verdict


def _subject_counts(table: Table, subjects: str | float | None) -> np.ndarray | None:
    if subjects is None:
        subjects = columns.first_present(table, columns.COUNTS)
    if subjects is None:
        return None
    return table.numbers(subjects) if isinstance(subjects, str) else np.full(len(table), float(subjects))


def _add_roc(study: Study, ratings: _Ratings, counts: np.ndarray | None) -> None:
    if ratings.std is None or counts is None:
        needs = "PWRC and the ROC analyses need --std" if ratings.std is None else "the ROC analyses need --subjects"
        study.settings["left_out"] = needs
        return
    sizes = {name: verdict.agreement.n for name, verdict in study.verdicts.items() if verdict.agreement}
    # All columns are compared on the same rows, so a sparse one would cost the others theirs.
    usable = {name: study.scores[name] for name, size in sizes.items() if size >= 0.9 * max(sizes.values())}
    for name in sizes.keys() - usable.keys():
        study.verdicts[name].notes.append("has too many gaps for the ROC analyses")
    rows = np.isfinite([ratings.labels, ratings.raw, ratings.std, counts, *usable.values()]).all(0)
    if not rows.all():
        study.notes.append(f"the ROC analyses use the {rows.sum()} rows that have every value")
    try:
        scores = {name: values[rows] for name, values in usable.items()}
        for name, roc in roc_analysis(scores, ratings.raw[rows], ratings.std[rows], counts[rows]).items():
            study.verdicts[name].roc = roc
    except InputError as error:
        study.notes.append(f"no ROC analyses: {error}")


def _note_direction(name: str, label: str, verdict: Verdict) -> None:
    """Magnitudes would hide a metric that gets it backwards."""
    info, found = known_metric(name), verdict.agreement
    if info and found and column_key(label) in columns.LABELS:
        labels_rise = column_key(label) != "dmos"
        if (found.sign > 0) != (info.higher_is_better == labels_rise):
            taken = "higher" if labels_rise else "lower"
            verdict.notes.append(
                f"runs against the ratings, if a {taken} {label} is better, which the magnitudes do not show"
            )


def _first_notes(table: Table, label: str, labels: np.ndarray) -> list[str]:
    notes = []
    rated = np.isfinite(labels)
    try:
        checked_columns(**{f"ratings in {label!r}": labels[rated]})
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
    if not rated.all():
        notes.append(f"{(~rated).sum()} of {len(table)} rows have no {label}, and are left out")
    content = columns.first_present(table, columns.CONTENTS)
    if content and len(set(table.text(content))) == 1:
        notes.append("all rows show one content only, so the figures say nothing of other contents")
    return notes


def evaluate(
    table: PathLike,
    label: str | None = None,
    scores: str | Sequence[str] | None = None,
    *,
    by: str | Sequence[str] = (),
    logistic: int = 5,
    std: str | None = None,
    raw_label: str | None = None,
    subjects: str | float | None = None,
) -> Study:
    """The agreement of score columns with the ratings. Each note in the result is also an `InputWarning`.

    Args:
        table: A file, such as `score_manifest` writes.
        label: The ratings' column; by default the only one of mos, dmos and mosz.
        scores: Names or wildcards. By default every column of numbers that has no other role and is no feature.
        by: Columns to break the results down by. The logistic is fitted anew in each group.
        logistic: 4 or 5 parameters.
        std: The column of the ratings' standard deviations, for PWRC and the ROC analyses; by default std or sd.
        raw_label: The column of the means that `std` belongs to; by default the label, or mos if that is mosz.
        subjects: The number of ratings of a stimulus, or its column, for the ROC analyses; by default n or num_obs.
    """
    check_parameters(logistic)
    data = read_table(table)
    label = columns.label_column(data, label)
    by = [data.name(name) for name in ([by] if isinstance(by, str) else by)]
    if std is None and column_key(label) == "dmos" and "dmos_std" in data:
        std, subjects = "dmos_std", subjects or columns.first_present(data, ["dmos_n"])
    std = data.name(std) if std else columns.first_present(data, columns.SPREADS)
    unsure = std is not None and raw_label is None and column_key(label) == "mosz" and "mos" not in data
    raw_label = data.name(raw_label or ("mos" if column_key(label) == "mosz" and "mos" in data else label))
    taken = [label, std, raw_label, subjects if isinstance(subjects, str) else None, *by]
    if scores:
        names = columns.matching_columns(data, [scores] if isinstance(scores, str) else scores, taken)
    else:
        numeric = columns.numeric_columns(data, taken)
        found = [name for name in data.names if name in numeric or (known_metric(name) and name not in taken)]
        names = [name for name in found if not is_feature(name)]
    if not names:
        raise InputError(f"{data.path}: has no column of scores beside {label!r}")

    labels = data.numbers(label)
    notes = _first_notes(data, label, labels)
    if unsure:
        notes.append(
            f"{std} is taken to be on the scale of {label}; if it is of the raw ratings, name their --raw-label"
        )
    raw = labels if raw_label == label else data.numbers(raw_label)
    ratings = _Ratings(labels, raw, data.numbers(std) if std else None, logistic)
    values = {name: data.numbers(name) for name in names}

    # A fitted head has its ratings' direction, not its metric's.
    fitted = {
        name for name, used in read_settings(data.path).items() if any("label" in s.get("head", {}) for s in used)
    }

    def judge_all(rows: np.ndarray) -> dict[str, Verdict]:
        verdicts = {name: ratings.judge(column, rows) for name, column in values.items()}
        for name, verdict in verdicts.items():
            if name not in fitted:
                _note_direction(name, label, verdict)
        return verdicts

    verdicts = judge_all(np.ones(len(data), bool))
    if not any(verdict.agreement for verdict in verdicts.values()):
        raise InputError(f"{data.path}: column {names[0]!r}: {'; '.join(verdicts[names[0]].notes)}")
    groups = {name: data.identifiers(name) for name in by}
    breakdown = {
        name: {group: judge_all(np.array(cells) == group) for group in dict.fromkeys(cells)}
        for name, cells in groups.items()
    }
    settings = {
        "format_version": EVALUATION_VERSION,
        "label": label,
        "logistic": logistic,
        "std": std,
        "raw_label": raw_label,
    }
    study = Study(data.path, settings, labels, values, verdicts, groups, breakdown, notes)
    _add_roc(study, ratings, _subject_counts(data, subjects))
    for note in all_notes(study):
        warn(f"{data.path}: {note}")
    return study


def sections(study: Study) -> list[tuple[str, str, dict[str, Verdict]]]:
    """(grouping column, group, verdicts) for all rows, where the first two are empty, and then for each group."""
    grouped = [(by, group, of) for by, groups in study.breakdown.items() for group, of in groups.items()]
    return [("", "", study.verdicts), *grouped]


def all_notes(study: Study) -> list[str]:
    """A note that several columns share is given once."""
    notes = list(study.notes)
    for by, group, verdicts in sections(study):
        for note in dict.fromkeys(note for verdict in verdicts.values() for note in verdict.notes):
            names = [name for name, verdict in verdicts.items() if note in verdict.notes]
            who = "every column" if len(names) == len(verdicts) > 1 else ", ".join(names)
            notes.append(f"{who}{f' where {by} is {group!r}' if by else ''}: {note}")
    return notes
