"""`xrqa demo`"""

import tempfile
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from xrqa_torch.cli import options
from xrqa_torch.cli.console import report
from xrqa_torch.cli.results import plan_scoring, print_results, score_each

_FPS = 30
_CRFS = (18, 26, 34, 42)


def demo(
    out: Annotated[Path | None, Option(metavar="FOLDER", help="Keep the clips here.")] = None,
    device: options.Device = "cpu",
    as_json: options.AsJson = False,
) -> None:
    """Draw a short clip, encode it with x264, and score the encodes."""
    from xrqa_torch.files import check_new
    from xrqa_torch.media.writing import write_video
    from xrqa_torch.simulation.puppet import puppet_frames

    with tempfile.TemporaryDirectory() as scratch:
        reference, *tests = (Path(out or scratch, f"{name}.mp4") for name in ("reference", *(f"crf{n}" for n in _CRFS)))
        check_new(reference, *tests)
        report("Encoding a drawn clip. The very first score also compiles the kernels, which are then cached.")
        frames = list(puppet_frames(fps=_FPS))
        for path, crf in zip((reference, *tests), (0, *_CRFS), strict=True):
            write_video(path, frames, _FPS, crf)
        scored = score_each([reference, *tests], reference, plan_scoring(["holoqa"], device=device))
    results = list(chain(*scored))
    if out is None:
        results = [replace(result, test=Path(result.test).name, reference=reference.name) for result in results]
    print_results(results, as_json)
    if not all(scored):
        raise Exit(1)
    report("Now yours: xrqa score test.mp4 --ref reference.mp4")
