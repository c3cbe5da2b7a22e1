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
  heads:
    hidden: 512
    outputs: 128
    temperature: 0.2
optimizer:
  lr: 5.0e-4
data:
  size: 96
  batch_size: 32
  repeats: 3
trainer:
  max_epochs: 10
