"""Filtering, smoothing, forecasting and fitting."""
