"""What every layer uses and no model needs: safe files, threads, compiling and progress."""
