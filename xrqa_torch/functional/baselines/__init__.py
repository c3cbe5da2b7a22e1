"""The established metrics that the toolkit's own are compared with."""
