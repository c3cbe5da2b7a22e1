"""One module or folder per quality model."""
