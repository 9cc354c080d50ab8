"""The fit of the wave model, and its parts."""
