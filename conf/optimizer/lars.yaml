_target_: timm.optim.Lars
lr: 0.3
momentum: 0.9
weight_decay: 1.0e-6
trust_coeff: 0.001
