"""One call per metric, on tensors or on files."""

from xrqa_torch.functional.ar_types import ar_types
from xrqa_torch.functional.baseline import baseline
from xrqa_torch.functional.catalogue import list_metrics
from xrqa_torch.functional.cfiqa import ariqa, cfiqa, cfiqa_layers
from xrqa_torch.functional.coniqa import coniqa
from xrqa_torch.functional.files import score_files
from xrqa_torch.functional.fovvideovdp import fovvideovdp
from xrqa_torch.functional.holoqa import holoqa, holoqa_features
from xrqa_torch.functional.maps import quality_map
from xrqa_torch.functional.recipe import holoqa_feature_names
from xrqa_torch.functional.regions import find_boxes
from xrqa_torch.functional.rqvqa import rqvqa

__all__ = [
    "ar_types",
    "ariqa",
    "baseline",
    "cfiqa",
    "cfiqa_layers",
    "coniqa",
    "find_boxes",
    "fovvideovdp",
    "holoqa",
    "holoqa_feature_names",
    "holoqa_features",
    "list_metrics",
    "quality_map",
    "rqvqa",
    "score_files",
]
