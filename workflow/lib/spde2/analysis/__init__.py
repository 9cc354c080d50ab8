"""What `spde2 analyze` does with one cube: choose a model, check it, and write its results."""
