"""The generators of simulated data sets."""
