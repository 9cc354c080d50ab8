"""Another A in  ẍ + γẋ + Ax = ε:  how one is written, found and stored, and its model."""
