_target_: xrqa_torch.training.step_decay
every: 10  # epochs
factor: 0.9
