"""One call per metric, on tensors or on files."""

from xrqa_torch.functional.files import score_files
from xrqa_torch.functional.holoqa import HOLOQA_FEATURE_NAMES, holoqa, holoqa_features

__all__ = ["HOLOQA_FEATURE_NAMES", "holoqa", "holoqa_features", "score_files"]
