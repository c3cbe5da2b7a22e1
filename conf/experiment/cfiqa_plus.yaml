# @package _global_
# CFIQA+: the same with the features of an edge network.
defaults:
  - cfiqa

model:
  features:
    edges: hed
