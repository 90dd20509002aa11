"""The sizes of a run. Each is an option of the command, and the defaults make the figures of the manual."""

from dataclasses import dataclass, field
from typing import Any


def _option(default: object, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Options:
    repeats: int = _option(3, "how often each figure is measured")
    clients: int = _option(64, "concurrent clients")
    systems: str = _option("capbroker,relay", "compare: which, with commas")
    seconds: float = _option(6.0, "compare: the length of a run with all clients; one client gets half")
