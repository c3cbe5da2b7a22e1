batch_size: 16  # for each process
repeats: 1  # passes over the training rows in an epoch
workers: 0  # processes that load
fold: 0  # which split by content
