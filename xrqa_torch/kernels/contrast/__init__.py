"""The fused counterpart of `ContrastModel`. It works tile by tile, so that a tile's planes stay in the cache."""
