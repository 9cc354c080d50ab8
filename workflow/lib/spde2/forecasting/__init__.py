"""The law by which each band of a moving field changes, learned from its own forecasts.

The rate, the forecast, its members and simulations all follow from it.
"""
