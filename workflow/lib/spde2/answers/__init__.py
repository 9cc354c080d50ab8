"""What the public methods share: checks of their arguments, labelled results and warnings."""
