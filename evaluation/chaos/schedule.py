"""Which faults strike, in what order and for how long. The seed decides this, but not what they interrupt."""

from collections.abc import Sequence
from random import Random
from typing import Literal, NamedTuple

from capbroker_runtime.store.leases import LEASE_S

SERVICES = ("broker", "adapter")
PROCESSES = (*SERVICES, "nats")

Kind = Literal[
    "kill",
    "pause",
    "wipe",
    "full",
    "locked",
    "expiry",
    "clock",
    "disk",
    "restart",
    "silent",
    "split",
    "switchover",
    "promotion",
]

# Far longer than a run, so that a time which was read from a stepped clock can be told from a true one.
CLOCK_STEP_S = 3600
# The services wait a brief step out, and follow one that lasts.
_BRIEF_STEP_S, _LASTING_STEP_S = 3.0, 23.0
# Outlasts the admission deadline, and the pings by which a client gives up on its server.
_LONG_S = 17.0
_PAST_THE_LEASE_S = LEASE_S + 2


class Fault(NamedTuple):
    """It strikes all its victims at once. A wipe kills them too. The victims of a silent link are its two ends."""

    kind: Kind
    victims: tuple[str, ...]
    after_s: float
    lasts_s: float
    step_s: int = 0

    def __str__(self) -> str:
        step = f" by {self.step_s:+} s" if self.step_s else ""
        return f"{self.kind} {'+'.join(self.victims)}{step}" + (f" for {self.lasts_s:.1f} s" if self.lasts_s else "")


def schedule(seed: int, short: bool = False) -> list[Fault]:
    """The short one still strikes each process in each way. Its envelope expires only after the clock's step."""
    random = Random(seed)
    alone = [(each,) for each in PROCESSES]
    together = [("broker", "adapter"), ("broker", "nats"), ("adapter", "nats"), PROCESSES]
    stores = [(each,) for each in SERVICES]

    def faults(kind: Kind, groups: Sequence[tuple[str, ...]], least_s: float, most_s: float) -> list[Fault]:
        return [Fault(kind, each, random.uniform(0, 0.8), random.uniform(least_s, most_s)) for each in groups]

    steps = [(_BRIEF_STEP_S, CLOCK_STEP_S), (_BRIEF_STEP_S, -CLOCK_STEP_S), (_LASTING_STEP_S, CLOCK_STEP_S)]
    chosen = [
        *faults("kill", alone if short else 7 * alone + 9 * together, 0, 0.4),
        *faults("pause", alone if short else 3 * alone + together, 0.1, 2),
        *faults("wipe", [("nats",), PROCESSES] if short else [("nats",), *together[1:]], 0, 0.4),
        *faults("full", stores if short else 2 * stores, 0.5, 3),
        *faults("locked", stores, 0.5, 2),
        *faults("pause", [] if short else alone, _LONG_S, _LONG_S),
        *faults("expiry", [] if short else [("adapter",)], 0, 0),
        *(Fault("clock", SERVICES, random.uniform(0, 0.8), *each) for each in (steps[:1] if short else steps)),
    ]
    random.shuffle(chosen)
    return chosen


def embedded_schedule(seed: int, short: bool = False) -> list[Fault]:
    random = Random(seed)
    lengths = [_LONG_S] if short else [random.uniform(0.5, 3), _LONG_S]
    return [Fault("disk", ("up",), random.uniform(2, 4), each) for each in lengths]


class Trial(NamedTuple):
    """A fault among replicas, and how long a caller may have to wait because of it."""

    title: str
    times: int
    lasts_s: float = 0
    limit_s: float | None = None


# By the kind of fault, and its victims.
Trials = dict[tuple[Kind, *tuple[str, ...]], Trial]

TRIALS: Trials = {
    ("kill", "broker"): Trial("SIGKILL of a Broker", 2, limit_s=5),
    ("kill", "adapter"): Trial("SIGKILL of the active adapter", 2, limit_s=5),
    ("pause", "broker"): Trial(f"SIGSTOP of a Broker for {_PAST_THE_LEASE_S:g} s", 1, _PAST_THE_LEASE_S),
    ("pause", "adapter"): Trial(f"SIGSTOP of the active adapter for {_PAST_THE_LEASE_S:g} s", 1, _PAST_THE_LEASE_S),
    ("restart", "broker"): Trial("Rolling restart of every Broker", 2, limit_s=1),
    ("kill", "nats"): Trial("SIGKILL of the log's NATS leader", 2),
    ("restart", "postgres"): Trial("Restart of PostgreSQL", 1),
    ("kill", "postgres"): Trial(f"Crash of PostgreSQL, down for {_PAST_THE_LEASE_S:g} s", 1, _PAST_THE_LEASE_S),
}
LINK_TRIALS: Trials = {
    ("silent", "broker", "nats"): Trial("A Broker's link to NATS falls silent", 1, limit_s=25),
    ("silent", "adapter", "nats"): Trial("The active adapter's link to NATS falls silent", 1, limit_s=25),
    ("silent", "client", "nats"): Trial("The robots' link to NATS falls silent", 1, limit_s=25),
    ("silent", "broker", "postgres"): Trial("A Broker's links to PostgreSQL fall silent", 1, limit_s=15),
    ("silent", "adapter", "postgres"): Trial("The active adapter's links to PostgreSQL fall silent", 1, limit_s=15),
    ("split", "nats"): Trial(f"The log's NATS leader is split off for {_LONG_S:g} s", 1, _LONG_S),
    ("switchover", "postgres"): Trial("Switchover of PostgreSQL", 1),
    ("promotion", "postgres"): Trial("Promotion of a standby that lacks commits", 1),
    ("promotion", "postgres", "broker"): Trial("Such a promotion, with SIGKILL of a Broker", 1),
}


def replicated_schedule(seed: int, short: bool = False, trials: Trials = TRIALS) -> list[Fault]:
    random = Random(seed)
    chosen = [
        Fault(key[0], key[1:], random.uniform(0, 0.8), trial.lasts_s)
        for key, trial in trials.items()
        for _ in range(1 if short else trial.times)
    ]
    random.shuffle(chosen)
    return chosen


def relayed_schedule(seed: int, short: bool = False) -> list[Fault]:
    """The split comes last. NATS can take minutes to catch that node up, which would show in later faults' figures."""
    return sorted(replicated_schedule(seed, short, LINK_TRIALS), key=lambda fault: fault.kind == "split")
