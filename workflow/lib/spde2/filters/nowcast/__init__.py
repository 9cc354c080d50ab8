"""Forecasts of a field that moves, which learn from their own errors as the frames come."""
