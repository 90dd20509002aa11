"""The leases that a process holds, and its way into the store under them."""

from collections.abc import Callable
from typing import NamedTuple

from capbroker_runtime.store.database import Database


class Tenure(NamedTuple):
    names: frozenset[str]
    # Refuses to commit, with `Deposed`, once the leases are lost.
    database: Database
    is_held: Callable[[], bool]


def restoring_mark(lease: str) -> str:
    """A row in the table of positions, for as long as the lease's part of the store has yet to catch up."""
    return f"restoring {lease}"
