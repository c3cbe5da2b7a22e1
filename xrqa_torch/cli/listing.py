"""`xrqa list`"""

from xrqa_torch.cli import options
from xrqa_torch.cli.console import print_table, reported_warnings
from xrqa_torch.files import json_text

_FIELDS = ("name", "summary", "higher_is_better", "lowest", "highest", "min_side", "needs")


def list_metrics(as_json: options.AsJson = False) -> None:
    """Show every metric, with its direction and range."""
    from xrqa_torch import functional

    with reported_warnings():
        metrics = functional.list_metrics()
    if as_json:
        print(json_text([{field: getattr(info, field) for field in _FIELDS} for info in metrics]))
        return
    rows = (
        (
            m.name,
            m.summary + (f" (needs {m.needs})" if m.needs else ""),
            "higher" if m.higher_is_better else "lower",
            m.span,
            m.min_side,
        )
        for m in metrics
    )
    print_table(("metric", "what it is", "better", "range", "min side"), rows, text_columns=4)
