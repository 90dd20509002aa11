"""Inputs that many tests share."""

import json
import time
from pathlib import Path

from capbroker_schemas.fields import moment

ROOT = Path(__file__).parents[2]
PROFILES = ("telemetry", "video-sd", "video-hd", "video-4k")


def inspection(**changes):
    """The example: approach on telemetry, inspect on video-4k (or hd, or sd), report on video-sd (or telemetry)."""
    return json.loads((ROOT / "examples/inspection.json").read_text()) | changes


def filming(duration_s=300, fallbacks=("video-hd", "video-sd"), **changes):
    """One phase, `film`, on video-4k."""
    phase = {"name": "film", "profile": "video-4k", "duration_s": duration_s}
    return inspection(phases=[phase | {"fallbacks": [{"profile": each} for each in fallbacks]}], **changes)


def iso(timestamp):
    return moment(timestamp).isoformat()


def envelope(profiles=PROFILES, *, now=None, ttl_s=3600, window_s=86400, domain="default", **changes):
    now = time.time() if now is None else now
    segment = {"start": iso(now), "end": iso(now + window_s), "profiles": {each: {"available": 1} for each in profiles}}
    return {
        "envelope_id": f"{domain}-{now!r}",
        "domain": domain,
        "issued_at": iso(now),
        "valid_until": iso(now + ttl_s),
        "segments": [segment],
    } | changes
