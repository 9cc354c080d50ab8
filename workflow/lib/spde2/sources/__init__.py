"""Sources that are fixed to the ground: their fit, their part in a filter, and their totals.

In the model they are a third state of each mode, which `models.forcing` adds to any system.
"""
