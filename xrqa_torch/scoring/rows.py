"""One row of a manifest: from the cache where that is current, and from its files otherwise."""

import copy
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean
from threading import Event

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.media.reading import clip_hash
from xrqa_torch.media.tables import Table
from xrqa_torch.scoring.cache import Entry, ScoreCache
from xrqa_torch.scoring.passes import score_tests
from xrqa_torch.scoring.plan import ScorePlan
from xrqa_torch.scoring.score_table import RowScores
from xrqa_torch.scoring.views import holds_views, paired_views


@dataclass
class Row:
    scores: RowScores = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    reused: int = 0


def _mean_entry(entries: list[Entry]) -> Entry:
    """That of a folder, from those of its views."""
    shared = [name for name in entries[0]["features"] if all(name in entry["features"] for entry in entries)]
    features = {name: fmean(entry["features"][name] for entry in entries) for name in shared}
    return entries[0] | {"score": fmean(entry["score"] for entry in entries), "features": features}


class RowScorer:
    """`pairs` holds each row's test and reference, and `row_files` the columns that give options row by row."""

    def __init__(self, manifest: Table, plan: ScorePlan, cache: ScoreCache) -> None:
        self.metrics, self.plan, self.cache = plan.metrics, plan, cache
        compared = any(info.has_reference for info in self.metrics)
        references = manifest.paths("reference") if compared else [None] * len(manifest)
        self.pairs = list(zip(manifest.paths("test"), references, strict=True))
        self.stop = Event()
        for predictor in plan.predictors.values():
            predictor.check_tests(filter(None, manifest.paths("test")))
        self._settings = {
            info.name: json.dumps([__version__, info.name, plan.settings(info)], sort_keys=True)
            for info in self.metrics
        }
        self.row_files = {column: manifest.paths(column) for column in plan.row_options if column in manifest}
        if plan.ar_types and not {"background", "displayed"} & {*self.row_files, *plan.companions}:
            raise InputError(f"{manifest.path}: has no column background or displayed, which the AR types need")

    def _keys(self, test: Path, reference: Path | None, plan: ScorePlan) -> dict[str, str]:
        """By what is in the files, since names and dates say nothing certain, and differ between machines."""
        region, keys = plan.config.region, {}
        contents = json.dumps([clip_hash(test), reference and clip_hash(reference), region and region.fingerprint()])
        for info in self.metrics:
            read = (name for name in plan.companions_for(info) if name in plan.companions)
            more = "".join(name + clip_hash(plan.companions[name]) for name in read)
            more += plan.predictors[info.name].read_beside(test)
            keys[info.name] = hashlib.sha256((contents + self._settings[info.name] + more).encode()).hexdigest()
        return keys

    def _check_stop(self, *_: object) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt

    def _score(self, index: int, row: Row, new: dict[str, Entry]) -> None:
        """Fill in `row`, and add what the cache lacks to `new`."""
        test, reference = self.pairs[index]
        plan = self.plan.for_row({column: path for column, paths in self.row_files.items() if (path := paths[index])})
        if test is None or (reference is None and any(info.has_reference for info in self.metrics)):
            raise InputError(f"no {'test' if test is None else 'reference'} file is named")
        if not holds_views(test, reference, plan):
            new |= self._score_pair(test, reference, plan, row)
            return
        views = []
        for view in paired_views(test, reference, plan):
            views.append(Row())
            new |= self._score_pair(*view, views[-1])
            row.problems += views[-1].problems
        names = [info.name for info in self.metrics if all(info.name in view.scores for view in views)]
        row.scores = {name: _mean_entry([view.scores[name] for view in views]) for name in names}
        row.reused = min(len(names), *(view.reused for view in views))

    def _score_pair(self, test: Path, reference: Path | None, plan: ScorePlan, row: Row) -> dict[str, Entry]:
        """Fill in `row`, and return what is new."""
        keys = self._keys(test, reference, plan)
        row.scores = {name: self.cache.entries[key] for name, key in keys.items() if key in self.cache.entries}
        row.reused = len(row.scores)
        missing = [info for info in self.metrics if info.name not in row.scores]
        for guess in {guess for entry in row.scores.values() for guess in entry["guesses"]} if not missing else ():
            warn(guess)
        if not missing:
            return {}
        plan_of_missing = copy.copy(plan)
        plan_of_missing.metrics = missing
        (scored,) = score_tests([test], reference, plan_of_missing, self._check_stop)
        if isinstance(scored, InputError):
            raise scored
        if self._keys(test, reference, plan) != keys:
            raise InputError(f"{test} or its reference changed while it was scored")
        new = {}
        guesses = [
            f"{path}: has no colour {key} tag, and was read as {details[key]}"
            for path, details in ((test, scored.settings["test"]), (reference, scored.settings["reference"] or {}))
            for key in details.get("guessed", ())
        ]
        guesses += [scored.hint] if scored.hint else []
        for info, outcome in zip(missing, scored.outcomes, strict=True):
            if isinstance(outcome, InputError):
                row.problems.append(str(outcome))
            else:
                entry = {
                    "score": outcome.score,
                    "features": outcome.features,
                    "settings": outcome.settings,
                    "guesses": guesses,
                }
                row.scores[info.name] = new[keys[info.name]] = entry
        return new

    def __call__(self, index: int) -> Row:
        row, new = Row(), dict[str, Entry]()
        try:
            self._score(index, row, new)
        except InputError as error:
            row.problems.append(str(error))
        except Exception as error:  # Whatever one row does to a library, the others are still wanted.
            row.problems.append(f"{self.pairs[index][0]}: {type(error).__name__}: {error}")
        self.cache.add(new)
        return row
