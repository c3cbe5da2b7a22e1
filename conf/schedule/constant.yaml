_target_: xrqa_torch.training.constant
