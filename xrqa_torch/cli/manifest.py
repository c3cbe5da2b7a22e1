"""`xrqa score --manifest`"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from typer import Exit

from xrqa_torch.cli.console import progress_bar, report, report_error, reported_warnings


def score_data_set(manifest: Path, out: Path, metrics: Sequence[str] | None, **options: Any) -> None:
    from xrqa_torch.scoring.manifest import score_manifest

    with reported_warnings(), progress_bar(manifest.name, log_every=60) as progress:
        run = score_manifest(manifest, out, metrics, progress=progress, on_problem=report_error, **options)
    if run.rank == 0:
        trouble = f"; {len(run.problems)} problems left cells empty" if run.problems else ""
        report(f"wrote {out}: {run.rows} rows, {run.scored} new scores, {run.reused} from {out}.cache{trouble}")
    if run.problems:
        raise Exit(1)
