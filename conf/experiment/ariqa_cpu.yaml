# @package _global_
# ARIQA on AlexNet, in minutes on a CPU.
defaults:
  - ariqa
  - override /trainer: cpu

model:
  features:
    backbone: alexnet
    size: 224
optimizer:
  lr: 2.0e-3
data:
  batch_size: 64
schedule:
  last: 3
trainer:
  max_epochs: 6
