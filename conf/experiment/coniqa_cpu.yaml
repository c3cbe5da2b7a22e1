# @package _global_
# A narrow ConIQA on crops, in minutes on a CPU.
defaults:
  - override /data: pairs
  - override /model: coniqa
  - override /schedule: cosine
  - override /trainer: cpu

model:
  network:
    width: 8
  perfect_share: 0.06
optimizer:
  lr: 3.0e-3
data:
  crop: 96
  batch_size: 16
  unlabelled_batch_size: 8
  repeats: 8
trainer:
  max_epochs: 8
