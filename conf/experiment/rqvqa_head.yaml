# @package _global_
# RQ-VQA's regressor alone, on cached features; with data=table, on the columns of a table.
defaults:
  - override /data: videos
  - override /model: rqvqa
  - override /optimizer: adamw
  - override /schedule: cosine
  - override /trainer: cpu

model:
  spatial: null
  standardise: true
optimizer:
  lr: 2.0e-3
data:
  batch_size: 64
trainer:
  max_epochs: 30
