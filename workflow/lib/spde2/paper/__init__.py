"""The paper's experiments as the workflow runs them, and its claims put to the test."""

# The cases of config.yaml that the claims are about, and their places in the paper.
PAPER_CASES = {
    "wave": "Experiment I",
    "seismic": "Experiment II",
    "seismic_long": "Experiment II, on the timeline of its set-up",
    "advection": "Example III",
    "kenneth": "Application",
}
