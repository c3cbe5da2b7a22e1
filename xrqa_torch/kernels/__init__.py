"""Fused CPU code: a faster way to the numbers that the modules define, tested against them."""
