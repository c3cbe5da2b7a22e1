defaults:
  - rated

_target_: xrqa_torch.training.ConfusionData
manifest: null
database: null  # in place of a manifest: the CFIQA (layers) or ARIQA (scenes) database, with MOS.mat and MOSz.mat
pairing: layers  # the two rows of each superimposed image; or scenes, all pairs of rows within a content
flip: 0.5  # chances, for each pair
crop: 0.0  # a crop's features cannot be kept from epoch to epoch
memory_mb: 2048  # for decoded images
