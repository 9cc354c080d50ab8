"""Filtering and smoothing where the speed varies in space, so that the modes are coupled."""
