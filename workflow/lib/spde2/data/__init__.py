"""From files, buckets and simulators to cubes."""
