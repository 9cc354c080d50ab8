"""The filter of the wave model, and its parts."""
