"""One row of a manifest: from the cache where that is current, and from its files otherwise."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Event

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.evaluation.journal import Entry, Journal
from xrqa_torch.evaluation.score_table import RowScores
from xrqa_torch.functional.attempts import score_tests
from xrqa_torch.functional.conditions import Conditions
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.media.reading import clip_hash
from xrqa_torch.media.tables import Table
from xrqa_torch.models.rqvqa.branches import branches_in, check_own_features, read_authors_features

_REGION_COLUMNS = ("mask", "boxes")


@dataclass
class Row:
    scores: RowScores = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    reused: int = 0


class RowScorer:
    def __init__(self, manifest: Table, metrics: list[MetricInfo], conditions: Conditions, journal: Journal) -> None:
        compared = any(info.has_reference for info in metrics)
        references = manifest.paths("reference") if compared else [None] * len(manifest)
        self.pairs = list(zip(manifest.paths("test"), references, strict=True))
        self.metrics, self.conditions, self.journal = metrics, conditions, journal
        self.stop = Event()
        check_own_features(conditions.learned.feature_folder, filter(None, manifest.paths("test")))
        self._settings = {
            info.name: json.dumps([__version__, info.name, conditions.affecting(info)], sort_keys=True)
            for info in metrics
        }
        wanted = [*(_REGION_COLUMNS if conditions.recipe.region else ())]
        wanted += [name for info in metrics for name in conditions.companions_for(info)]
        self.sources = {column: manifest.paths(column) for column in wanted if column in manifest}
        if conditions.ar_types and not {"background", "displayed"} & {*self.sources, *conditions.companions}:
            raise InputError(f"{manifest.path}: has no column background or displayed, which the AR types need")

    def _conditions(self, index: int) -> Conditions:
        """A row's own files come before those for all rows."""
        own = {column: path for column, paths in self.sources.items() if (path := paths[index])}
        region = {column: own.pop(column) for column in _REGION_COLUMNS if column in own}
        recipe = self.conditions.recipe.with_source(**region) if region else self.conditions.recipe
        return replace(self.conditions, recipe=recipe, companions=self.conditions.companions | own)

    def _keys(self, test: Path, reference: Path | None, conditions: Conditions) -> dict[str, str]:
        """By what is in the files, since names and dates say nothing certain, and differ between machines."""
        region, folder, keys = conditions.recipe.region, conditions.learned.feature_folder, {}
        contents = json.dumps([clip_hash(test), reference and clip_hash(reference), region and region.fingerprint()])
        for info in self.metrics:
            more = [
                name + clip_hash(conditions.companions[name])
                for name in conditions.companions_for(info)
                if name in conditions.companions
            ]
            if folder is not None and "feature_folder" in info.takes:
                more += [str(read_authors_features(folder, name, test).tolist()) for name in branches_in(folder)]
            keys[info.name] = hashlib.sha256(
                (contents + self._settings[info.name] + "".join(more)).encode()
            ).hexdigest()
        return keys

    def _check_stop(self, *_: object) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt

    def _score(self, index: int, row: Row) -> dict[str, Entry]:
        """Fill in `row`, and return what is new."""
        (test, reference), conditions = self.pairs[index], self._conditions(index)
        if test is None or (reference is None and any(info.has_reference for info in self.metrics)):
            raise InputError(f"no {'test' if test is None else 'reference'} file is named")
        keys = self._keys(test, reference, conditions)
        row.scores = {name: self.journal.entries[key] for name, key in keys.items() if key in self.journal.entries}
        row.reused = len(row.scores)
        missing = [info for info in self.metrics if info.name not in row.scores]
        for guess in {guess for entry in row.scores.values() for guess in entry["guesses"]} if not missing else ():
            warn(guess)
        if not missing:
            return {}
        (scored,) = score_tests([test], reference, missing, conditions, self._check_stop)
        if isinstance(scored, InputError):
            raise scored
        if self._keys(test, reference, conditions) != keys:
            raise InputError(f"{test} or its reference changed while it was scored")
        new = {}
        guesses = [
            f"{path}: has no colour {key} tag, and was read as {details[key]}"
            for path, details in ((test, scored.settings["test"]), (reference, scored.settings["reference"] or {}))
            for key in details.get("guessed", ())
        ]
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
        row, new = Row(), {}
        try:
            new = self._score(index, row)
        except InputError as error:
            row.problems.append(str(error))
        except Exception as error:  # Whatever one row does to a library, the others are still wanted.
            row.problems.append(f"{self.pairs[index][0]}: {type(error).__name__}: {error}")
        self.journal.add(new)
        return row
