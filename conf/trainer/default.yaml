# The arguments of lightning.Trainer. Add any other with +trainer.NAME=VALUE.
_target_: lightning.Trainer
max_epochs: 10
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true  # or bf16-mixed, 16-mixed
sync_batchnorm: false
accumulate_grad_batches: 1
check_val_every_n_epoch: 1
limit_train_batches: null
enable_progress_bar: false
enable_model_summary: false
