defaults:
  - folder

_target_: xrqa_torch.training.PhotoData
crop: 256
