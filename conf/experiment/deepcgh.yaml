# @package _global_
# DeepCGH on a folder of photographs, for a GPU.
defaults:
  - override /data: photos
  - override /model: deepcgh
  - override /schedule: cosine

test_untrained: true
data:
  crop: 512
  batch_size: 4
trainer:
  max_epochs: 50
