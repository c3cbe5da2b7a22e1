# @package _global_
# RQ-VQA on KVQ's train_data.csv with its grouped splits. The ten rounds: -m data.fold=range(10).
defaults:
  - rqvqa

data:
  kvq: true
