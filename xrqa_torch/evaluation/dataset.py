"""Scoring a whole manifest: many metrics in one pass, resumably, on one process or many."""

import hashlib
import json
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Event
from typing import Any

import torch

from xrqa_torch import __version__
from xrqa_torch.errors import InputError, warn
from xrqa_torch.evaluation.columns import is_feature
from xrqa_torch.evaluation.journal import Entry, Journal
from xrqa_torch.evaluation.ranks import joined_ranks, own_device
from xrqa_torch.evaluation.score_table import RowScores, settings_path, write_scores
from xrqa_torch.files import PathLike, check_output
from xrqa_torch.functional.attempts import score_tests
from xrqa_torch.functional.conditions import Conditions
from xrqa_torch.functional.metric_info import MetricInfo
from xrqa_torch.functional.opened import Progress
from xrqa_torch.media.reading import clip_hash
from xrqa_torch.media.tables import Table, read_table
from xrqa_torch.models.rqvqa.branches import branches_in, check_own_features, read_authors_features

_MOST_JOBS = 4
_REGION_COLUMNS = ("mask", "boxes")
_SECONDS_BETWEEN_WRITES = 5


@dataclass
class Row:
    scores: RowScores = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    reused: int = 0


@dataclass(frozen=True)
class ManifestRun:
    """How a run went. `scored` and `reused` count cells, and each of `problems` names a line of the manifest."""

    rows: int
    scored: int
    reused: int
    problems: list[str]
    rank: int


class _RowScorer:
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


@contextmanager
def _one_thread_each() -> Iterator[None]:
    """PyTorch's last digits depend on its number of threads. Rows run side by side instead, each on one."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _as_they_finish(scorer: _RowScorer, indices: Sequence[int], jobs: int) -> Generator[tuple[int, Row], None, None]:
    with _one_thread_each(), ThreadPoolExecutor(jobs, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        futures = {pool.submit(scorer, index): index for index in indices}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            scorer.stop.set()
            pool.shutdown(cancel_futures=True)


def _check_outputs(out: Path, manifest: Table, metrics: Sequence[MetricInfo], inputs: list[Path]) -> None:
    check_output(out, inputs, (".csv",))
    check_output(settings_path(out), inputs)
    for info in metrics:
        if any(
            name.split(".")[0] == info.name and ("." not in name or is_feature(name))
            for name in map(str.lower, manifest.names)
        ):
            raise InputError(f"{manifest.path}: has a column of {info.name} already, which would be overwritten")


def score_manifest(
    manifest: PathLike,
    out: PathLike,
    metrics: str | Sequence[str] | None = None,
    *,
    features: bool = False,
    ar_types: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
    on_problem: Callable[[str], None] | None = None,
    **conditions: Any,
) -> ManifestRun:
    """Score every row of a table with the columns test and reference, whose paths are relative to it.

    With a region, the columns mask and boxes give each row's own. So do background and saliency, for the
    metrics that read them.

    `out` gets the manifest's columns and one for each metric. Results go to the folder `<out>.cache` as they come,
    and are used again as long as the files' contents and the settings are the same. A bad row leaves empty cells and
    does not stop the others. Under `torchrun`, every process calls this, and the first writes `out`.

    Args:
        features: Whether to add the metrics' features, as columns named `metric.feature`.
        ar_types: Whether every metric also compares with the columns background and displayed. It adds the features.
        jobs: Rows at a time, each on one thread. By default PyTorch's number of threads, up to 4.
        progress: Called with this process's rows done and to do.
        on_problem: Called with each of this process's problems as it happens.
        conditions: The other options of `functional.score_files`.
    """
    table, out = read_table(manifest), Path(out)
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    conditions["device"] = own_device(conditions.get("device", "cpu"))
    resolved = Conditions.resolve(ar_types=ar_types, **conditions)
    chosen = resolved.choose(metrics)
    names, features = [info.name for info in chosen], features or resolved.ar_types
    journal = Journal(out.with_name(f"{out.name}.cache"))
    scorer = _RowScorer(table, chosen, resolved, journal)
    files = [
        table.path,
        *resolved.files,
        *(path for paths in (*scorer.pairs, *scorer.sources.values()) for path in paths if path),
    ]
    _check_outputs(out, table, chosen, files)
    rows: dict[int, Row] = {}

    def write() -> None:
        write_scores(out, table, names, [rows.get(index, Row()).scores for index in range(len(table))], features)

    def problems_of(index: int) -> list[str]:
        return [str(table.error(index, problem)) for problem in rows[index].problems]

    with joined_ranks() as ranks:
        # Machines need not share a folder: each brings what it has.
        for entries in ranks.gather(journal.entries):
            journal.entries.update(entries)
        share = range(ranks.rank, len(table), ranks.count)
        next_write = time.monotonic() + _SECONDS_BETWEEN_WRITES
        with closing(_as_they_finish(scorer, share, jobs or min(torch.get_num_threads(), _MOST_JOBS))) as finished:
            for index, row in finished:
                rows[index] = row
                for problem in problems_of(index):
                    if on_problem:
                        on_problem(problem)
                if progress:
                    progress(len(rows), len(share))
                if ranks.rank == 0 and (started := time.monotonic()) > next_write:
                    write()
                    # A large table is written less often.
                    next_write = time.monotonic() + max(_SECONDS_BETWEEN_WRITES, 20 * (time.monotonic() - started))
        for others in ranks.gather(rows):
            rows.update(others)
        if ranks.rank == 0:
            write()
        # torchrun ends all processes once one has failed, so none may leave before the table is written.
        ranks.gather(None)
    reused = sum(row.reused for row in rows.values())
    scored = sum(len(row.scores) for row in rows.values()) - reused
    return ManifestRun(
        len(table), scored, reused, [text for index in sorted(rows) for text in problems_of(index)], ranks.rank
    )
