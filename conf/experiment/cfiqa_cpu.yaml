# @package _global_
# CFIQA on AlexNet without crops, in minutes on a CPU. For single references, add data.pairing=scenes.
defaults:
  - cfiqa
  - override /trainer: cpu

model:
  features:
    backbone: alexnet
optimizer:
  lr: 2.0e-3
data:
  batch_size: 16
  crop: 0.0
schedule:
  last: 10
trainer:
  max_epochs: 20
