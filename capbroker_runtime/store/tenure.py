"""The leases that a process holds, and its way into the store under them."""

from collections.abc import Callable
from typing import NamedTuple

from capbroker_runtime.store.database import Database


class Tenure(NamedTuple):
    names: frozenset[str]
    # Refuses to commit, with `Deposed`, once the leases are lost.
    database: Database
    is_held: Callable[[], bool]
