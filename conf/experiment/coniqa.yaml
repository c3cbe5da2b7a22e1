# @package _global_
# ConIQA as in its paper: whole images for 4,000 epochs. It needs a GPU.
defaults:
  - override /data: pairs
  - override /model: coniqa

# The paper gives neither the optimiser nor the batch size.
optimizer:
  lr: 1.0e-4
data:
  batch_size: 8
  unlabelled_batch_size: 8
trainer:
  max_epochs: 4000
