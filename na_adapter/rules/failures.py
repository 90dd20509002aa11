"""Tells calls that keep failing from one that has failed, so that each run of failures is reported once."""

from typing import Literal

# Calls for a running flow that have failed for this long are reported to its agent.
PATIENCE_S = 10.0
# A release that has failed for this long is reported as a possible leak. Some rightly wait for many seconds.
RELEASE_PATIENCE_S = 60.0

Work = Literal["apply", "look", "release"]


class Failures:
    def __init__(self) -> None:
        # Each kind of work has its own run: a look-up may succeed between two creates that fail.
        self._since: dict[tuple[str, Work], float] = {}
        self._reported: set[tuple[str, Work]] = set()
        # Since when every call in the domain has failed.
        self._silent_since: float | None = None

    def has_lasted(self, commitment_id: str, work: Work, now: float) -> bool:
        """Note a failure, and say whether its run is long enough to report."""
        self._silent_since = self._silent_since or now
        since = self._since.setdefault((commitment_id, work), now)
        return now >= since + (RELEASE_PATIENCE_S if work == "release" else PATIENCE_S)

    def is_silent(self, now: float) -> bool:
        return self._silent_since is not None and now >= self._silent_since + PATIENCE_S

    def is_news(self, commitment_id: str, work: Work) -> bool:
        """True once in a run."""
        is_known = (commitment_id, work) in self._reported
        self._reported.add((commitment_id, work))
        return not is_known

    def was_reported(self, commitment_id: str, work: Work) -> bool:
        return (commitment_id, work) in self._reported

    def note_answer(self) -> None:
        self._silent_since = None

    def end_run(self, commitment_id: str, *works: Work) -> None:
        for work in works if self._since or self._reported else ():
            self._since.pop((commitment_id, work), None)
            self._reported.discard((commitment_id, work))
