"""Where requests arrive, and where their callers wait for a verdict."""
