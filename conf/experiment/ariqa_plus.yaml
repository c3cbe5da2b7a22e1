# @package _global_
# ARIQA+: the same with the features of an edge network.
defaults:
  - ariqa

model:
  features:
    edges: hed
