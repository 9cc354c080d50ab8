"""Estimating a map of the speed."""
