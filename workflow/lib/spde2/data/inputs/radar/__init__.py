"""Radar composites: ODIM's and KNMI's HDF5, and the codes in NOAA's GRIB."""
