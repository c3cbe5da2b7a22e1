# @package _global_
# ARIQA+: ARIQA with the features of an edge network.
defaults:
  - ariqa

model:
  features:
    edges: hed
