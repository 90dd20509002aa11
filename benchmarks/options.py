"""The sizes of a run. Each is an option of the command, and the defaults make the figures of the manual."""

from dataclasses import asdict, dataclass, field
from typing import Any


def _option(default: object, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Options:
    repeats: int = _option(5, "how often each figure is measured")
    clients: int = _option(64, "concurrent clients")
    systems: str = _option("capbroker,relay,restate,dbos,temporal", "compare: which, with commas")
    seconds: float = _option(6.0, "compare, elastic: the length of a run; one client gets half")
    live: int = _option(100_000, "scale: live commitments in the large stack")
    ended: int = _option(1_000_000, "scale: ended commitments in the old stack")
    scale_seconds: float = _option(12.0, "scale: the length of a run")
    lifecycles: int = _option(20_000, "disk: how many lifecycles of the example")
    phases: int = _option(256, "disk: the phases of the long lifecycle")
    workflows: int = _option(1000, "drop, halving, elastic: jobs in the cell; delays: concurrent workflows")
    quiet_seconds: float = _option(5.0, "halving: how long no event must come for the cell to be at rest")
    delays_seconds: float = _option(18.0, "delays: for how long the workflows come and go")
    overload_seconds: float = _option(60.0, "overload: its length")
    soak_seconds: float = _option(600.0, "soak: its length, of which the retention is a twentieth")
    soak_rate: float = _option(100.0, "soak: lifecycles a second")
    idle_seconds: float = _option(20.0, "idle, halving: the length of the rest")

    @staticmethod
    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    def as_flags(self) -> str:
        """Those that differ from their defaults."""
        changed = {name: value for name, value in asdict(self).items() if value != getattr(Options, name)}
        return " ".join(f"{self.flag(name)} {value}" for name, value in changed.items())
