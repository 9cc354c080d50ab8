"""The analysis of a network of stations."""
