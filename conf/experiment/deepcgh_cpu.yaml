# @package _global_
# A small DeepCGH, in minutes on a CPU.
defaults:
  - deepcgh
  - override /trainer: cpu

model:
  network:
    width: 32
optimizer:
  lr: 2.0e-3
data:
  crop: 128
  repeats: 20
trainer:
  max_epochs: 10
