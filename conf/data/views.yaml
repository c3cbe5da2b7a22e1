defaults:
  - folder

_target_: xrqa_torch.training.ViewData
size: 224
least_area: 0.2  # of the image, in a view
