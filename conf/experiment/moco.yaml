# @package _global_
# MoCo-v3's ResNet-50, fine-tuned on a folder of faces or bodies for HoloQA+. It needs a GPU.
defaults:
  - override /data: views
  - override /model: moco
  - override /optimizer: lars
  - override /schedule: cosine

# MoCo-v3's own recipe, with its rate for a batch of 256. The HoloQA paper's is in its supplement.
test_untrained: true
data:
  batch_size: 256
  workers: 8
schedule:
  warm_up: 0.1
trainer:
  max_epochs: 100
