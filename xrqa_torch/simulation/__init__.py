"""Content and distortions to try the metrics on."""
