"""Pictures of what a metric found."""
