_target_: xrqa_torch.training.cosine
warm_up: 0.05  # a share of the run
