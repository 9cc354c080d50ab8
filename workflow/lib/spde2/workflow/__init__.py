"""What the Snakefile needs to plan a run. Importing it loads no numerical library."""
