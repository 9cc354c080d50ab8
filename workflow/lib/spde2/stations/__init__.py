"""The same fields, seen by a network of stations at their true positions."""
