"""From a cube to a model's parameters."""
