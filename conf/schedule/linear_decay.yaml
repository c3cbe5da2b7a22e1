_target_: xrqa_torch.training.linear_decay
last: 50  # epochs
