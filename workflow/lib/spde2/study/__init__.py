"""The paper's claims over many seeds: a design, the trials, and their summary."""
