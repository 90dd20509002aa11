"""The leases that a process holds, and its way into the store under them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from capbroker_runtime.store.database import Database, Statement


class Tenure(NamedTuple):
    names: frozenset[str]
    # Refuses to commit, with `Deposed`, once the leases are lost.
    database: Database
    is_held: Callable[[], bool]
    # Other processes use the store, and may have marked these leases.
    is_shared: bool = False


def restoring_mark(lease: str) -> str:
    """A row in the table of positions, for as long as the lease's part of the store has yet to catch up."""
    return f"restoring {lease}"


def unmark(leases: Iterable[str]) -> Statement:
    return "DELETE FROM positions WHERE reader = ?", [(restoring_mark(each),) for each in sorted(leases)]
