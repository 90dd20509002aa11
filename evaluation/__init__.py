"""The evidence: the paper's experiments, run on the code that ships. Not installed; run `python -m evaluation`."""
