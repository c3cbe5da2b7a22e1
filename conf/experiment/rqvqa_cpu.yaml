# @package _global_
# RQ-VQA's trained branch alone, on EfficientNet-Lite0, in minutes on a CPU.
defaults:
  - override /data: videos
  - override /model: rqvqa
  - override /optimizer: adamw
  - override /schedule: cosine
  - override /trainer: cpu

model:
  spatial:
    backbone: tf_efficientnet_lite0
    size: 160
    short_side: null
    crops: 3
optimizer:
  lr: 2.0e-4
data:
  branches: []
  steps: 1
  repeats: 3
trainer:
  max_epochs: 5
