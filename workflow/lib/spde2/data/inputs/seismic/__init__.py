"""Seismic records, through ObsPy: a line of sensors, with a frame for each sample."""
