# @package _global_
# MoCo-v3 from EfficientNet-Lite0 on small views, in minutes on a CPU.
defaults:
  - override /data: views
  - override /model: moco
  - override /optimizer: adamw
  - override /schedule: cosine
  - override /trainer: cpu

test_untrained: true
model:
  backbone: tf_efficientnet_lite0
  momentum: 0.9
  heads:
    hidden: 512
    outputs: 128
    temperature: 0.2
optimizer:
  lr: 1.0e-3
data:
  size: 96
  batch_size: 32
  repeats: 10
trainer:
  max_epochs: 7
