# @package _global_
# RQ-VQA's base model: Swin-B without attention blocks, and SlowFast.
defaults:
  - rqvqa

model:
  spatial:
    attention_blocks: 0
data:
  branches: [slowfast]
