"""The paper's 18 figures, one module for each kind of experiment."""
