defaults:
  - cfiqa

_target_: xrqa_torch.training.ARIQATask
features:
  size: 336
