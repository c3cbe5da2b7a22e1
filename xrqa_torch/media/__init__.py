"""Video, images and tables, from files to tensors and back."""
