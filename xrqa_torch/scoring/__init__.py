"""From files to results: the options, the aligned sources, one pass over them, manifests, the cache and pictures."""
