"""Estimating a flow from frames, and carrying a field along it."""
