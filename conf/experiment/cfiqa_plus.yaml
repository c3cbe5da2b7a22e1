# @package _global_
# CFIQA+: CFIQA with the features of an edge network.
defaults:
  - cfiqa

model:
  features:
    edges: hed
