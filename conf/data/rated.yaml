defaults:
  - loading

manifest: ???
label: null  # the column of ratings; by default the only one of mos, dmos, mosz
worst: null  # the ends of their scale; by default the training rows', in the direction that the name tells
best: null
