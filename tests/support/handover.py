"""The example across domains."""

import json

from tests.support.samples import ROOT


def handover(**changes):
    """Load in the hall, cross the yard, and dock in the hall again."""
    return json.loads((ROOT / "examples/handover.json").read_text()) | changes
