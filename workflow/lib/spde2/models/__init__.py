"""What each model says about one Fourier mode."""
