_target_: xrqa_torch.training.CFIQATask
features:
  backbone: resnet34
  size: 224
  edges: null  # hed or rcf, for the "+" model
  weights: null  # files; by default those in the weights folder
  edge_weights: null
# The switches of the paper's Table II.
channel_attention: true
spatial_attention: true
score_weight: 1.0
rank_weight: 1.0
