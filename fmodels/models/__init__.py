"""The model families. None imports another, except that the classifier builds on mixed."""
