"""The fit of the transport model, by moments."""
