defaults:
  - rated

_target_: xrqa_torch.training.TableData
features: "*"  # names and wildcards of columns, with commas between
