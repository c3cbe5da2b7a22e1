"""One call per metric, on tensors or on files."""

from xrqa_torch.functional.baseline import baseline
from xrqa_torch.functional.catalogue import list_metrics
from xrqa_torch.functional.files import score_files
from xrqa_torch.functional.fovvideovdp import fovvideovdp
from xrqa_torch.functional.holoqa import HOLOQA_FEATURE_NAMES, holoqa, holoqa_features
from xrqa_torch.functional.maps import quality_map

__all__ = [
    "HOLOQA_FEATURE_NAMES",
    "baseline",
    "fovvideovdp",
    "holoqa",
    "holoqa_features",
    "list_metrics",
    "quality_map",
    "score_files",
]
