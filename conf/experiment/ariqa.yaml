# @package _global_
# ARIQA as in its authors' code, on pairs from within a scene. data.fold is 0 to 4.
defaults:
  - override /data: confusion
  - override /model: ariqa
  - override /schedule: linear_decay

optimizer:
  lr: 1.0e-4
  betas: [0.5, 0.999]
data:
  pairing: scenes
  batch_size: 2
schedule:
  last: 10
trainer:
  max_epochs: 40
