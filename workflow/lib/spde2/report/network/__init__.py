"""The parts of an analysis's page that are about stations."""
