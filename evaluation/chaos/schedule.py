"""Which faults strike, in what order and for how long. The seed decides this, but not what they interrupt."""

from collections.abc import Sequence
from random import Random
from typing import Literal, NamedTuple

from capbroker_runtime.store.leases import LEASE_S

SERVICES = ("broker", "adapter")
PROCESSES = (*SERVICES, "nats")

Kind = Literal["kill", "pause", "wipe", "full", "locked", "restart"]

# Outlasts the admission deadline, and the pings by which a client gives up on its server.
_LONG_PAUSE_S = 17.0
_PAST_THE_LEASE_S = LEASE_S + 2


class Fault(NamedTuple):
    """It strikes all its victims at once. A wipe kills them too."""

    kind: Kind
    victims: tuple[str, ...]
    after_s: float
    lasts_s: float

    def __str__(self) -> str:
        return f"{self.kind} {'+'.join(self.victims)}" + (f" for {self.lasts_s:.1f} s" if self.lasts_s else "")


def schedule(seed: int, short: bool = False) -> list[Fault]:
    """The short one still has each kind of fault for each process that it can strike."""
    random = Random(seed)
    alone = [(each,) for each in PROCESSES]
    together = [("broker", "adapter"), ("broker", "nats"), ("adapter", "nats"), PROCESSES]
    stores = [(each,) for each in SERVICES]

    def faults(kind: Kind, groups: Sequence[tuple[str, ...]], least_s: float, most_s: float) -> list[Fault]:
        return [Fault(kind, each, random.uniform(0, 0.8), random.uniform(least_s, most_s)) for each in groups]

    chosen = [
        *faults("kill", alone if short else 22 * alone + 4 * together, 0, 0.4),
        *faults("pause", alone if short else 6 * alone + together, 0.1, 2),
        *faults("wipe", [("nats",), PROCESSES] if short else [("nats",), *together[1:]], 0, 0.4),
        *faults("full", stores if short else 2 * stores, 0.5, 3),
        *faults("locked", stores, 0.5, 2),
        *faults("pause", [] if short else alone, _LONG_PAUSE_S, _LONG_PAUSE_S),
    ]
    random.shuffle(chosen)
    return chosen


class Trial(NamedTuple):
    """A fault of the replicated set-up, and how long a caller may have to wait because of it."""

    title: str
    times: int
    lasts_s: float = 0
    limit_s: float | None = None


TRIALS: dict[tuple[Kind, str], Trial] = {
    ("kill", "broker"): Trial("SIGKILL of a Broker", 4, limit_s=5),
    ("kill", "adapter"): Trial("SIGKILL of the active adapter", 4, limit_s=5),
    ("pause", "broker"): Trial(f"SIGSTOP of a Broker for {_PAST_THE_LEASE_S:g} s", 2, _PAST_THE_LEASE_S),
    ("pause", "adapter"): Trial(f"SIGSTOP of the active adapter for {_PAST_THE_LEASE_S:g} s", 2, _PAST_THE_LEASE_S),
    ("restart", "broker"): Trial("Rolling restart of every Broker", 3, limit_s=1),
    ("kill", "nats"): Trial("SIGKILL of the log's NATS leader", 3),
    ("restart", "postgres"): Trial("Restart of PostgreSQL", 2),
    ("kill", "postgres"): Trial(f"Crash of PostgreSQL, down for {_PAST_THE_LEASE_S:g} s", 1, _PAST_THE_LEASE_S),
}


def replicated_schedule(seed: int, short: bool = False) -> list[Fault]:
    random = Random(seed)
    chosen = [
        Fault(kind, (victim,), random.uniform(0, 0.8), trial.lasts_s)
        for (kind, victim), trial in TRIALS.items()
        for _ in range(1 if short else trial.times)
    ]
    random.shuffle(chosen)
    return chosen
