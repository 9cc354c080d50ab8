"""Self-contained HTML pages: `analysis` for a user's data, `paper` for the workflow's run."""
