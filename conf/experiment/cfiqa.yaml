# @package _global_
# CFIQA as in its paper, on both layers of each superimposed image. data.fold is 0 or 1.
defaults:
  - override /data: confusion
  - override /model: cfiqa
  - override /schedule: linear_decay

optimizer:
  lr: 1.0e-4
  betas: [0.5, 0.999]
data:
  batch_size: 10
  crop: 0.5
schedule:
  last: 50
trainer:
  max_epochs: 150
