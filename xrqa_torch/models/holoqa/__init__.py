"""HoloQA: Saha et al., "Full Reference Video Quality Assessor of Rendered Human Avatars in Virtual Reality"."""

from xrqa_torch.models.holoqa.model import FEATURE_NAMES, HoloQAModel

__all__ = ["FEATURE_NAMES", "HoloQAModel"]
