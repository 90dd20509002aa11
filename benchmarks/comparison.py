"""The same lifecycle on the shipped stack, on the bare relay and on the peers, taken in turns."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from benchmarks.load import Run, closed_loop
from benchmarks.options import Options
from benchmarks.peers.systems import PEERS
from benchmarks.programs import CannotRun
from benchmarks.report import Findings, Goal, Target, figure, percentile_ms, progress, spread, table
from benchmarks.systems import Relay, Stack, System

SYSTEMS: dict[str, tuple[str, Callable[[], System]]] = {
    "capbroker": ("Capability Broker", Stack),
    "relay": ("Bare relay", Relay),
    **{name: (f"{peer.name} {peer.version}", peer) for name, peer in PEERS.items()},
}


@dataclass(frozen=True)
class Turn:
    crowd: Run
    alone: Run
    memory_mib: float


async def compare(options: Options) -> Findings:
    chosen = options.systems.split(",")
    turns: dict[str, list[Turn]] = {name: [] for name in chosen}
    not_run: dict[str, str] = {}
    for repeat in range(options.repeats):
        # Each round begins with another system, so that none always follows the same one.
        first = repeat % len(chosen)
        for name in (each for each in chosen[first:] + chosen[:first] if each not in not_run):
            try:
                turns[name].append(turn := await _turn(SYSTEMS[name][1](), options))
                progress(f"{name}: {turn.crowd.rate:.0f} lifecycles/s")
            except Exception as error:
                if name not in PEERS:
                    raise
                cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
                not_run[name] = str(cause) if isinstance(cause, CannotRun) else f"it failed with `{cause!r}`"
                del turns[name]
    notes = "".join(f"\n\n{SYSTEMS[name][0]} was not run: {reason}." for name, reason in not_run.items())
    tables = {"Comparison": _speeds(turns, options.clients) + notes, "CPU": _costs(turns, options.clients)}
    return Findings(tables, _targets(turns) if "capbroker" in turns else [])


async def _turn(system: System, options: Options) -> Turn:
    """Each turn has a fresh system to itself, so that no other's background work falls into it."""
    async with system, system.door() as door:
        await closed_loop(system, door, options.clients, options.seconds / 4)
        crowd = await closed_loop(system, door, options.clients, options.seconds)
        memory_mib = sum(system.memory_mib().values())
        await closed_loop(system, door, 1, options.seconds / 12)
        return Turn(crowd, await closed_loop(system, door, 1, options.seconds / 2), memory_mib)


def _speeds(turns: dict[str, list[Turn]], clients: int) -> str:
    crowd = f"{clients} clients"
    header = f"Lifecycles/s, {crowd}", f"`submit` p99, {crowd}, ms", "`submit` p50, 1 client, ms", "Memory, MiB"
    return table(
        ["System", *header],
        (
            [
                SYSTEMS[name][0],
                spread(turn.crowd.rate for turn in own),
                spread(percentile_ms(turn.crowd.submits_s, 99) for turn in own),
                spread(percentile_ms(turn.alone.submits_s, 50) for turn in own),
                figure(median(turn.memory_mib for turn in own)),
            ]
            for name, own in turns.items()
        ),
    )


def _costs(turns: dict[str, list[Turn]], clients: int) -> str:
    def by_process(runs: list[Run]) -> str:
        medians = {name: median(run.cpu_s[name] for run in runs) * 1000 for name in runs[0].cpu_s}
        return f"{figure(sum(medians.values()))}: {', '.join(f'{name} {figure(ms)}' for name, ms in medians.items())}"

    return table(
        ["CPU ms for a lifecycle", f"{clients} clients", "1 client"],
        (
            [SYSTEMS[name][0], by_process([turn.crowd for turn in own]), by_process([turn.alone for turn in own])]
            for name, own in turns.items()
        ),
    )


def _targets(turns: dict[str, list[Turn]]) -> list[Target]:
    def ours_over_theirs(measure: Callable[[Turn], float]) -> dict[str, float]:
        medians = {name: median(map(measure, own)) for name, own in turns.items()}
        return {name: medians["capbroker"] / theirs for name, theirs in medians.items()}

    def times(ratio: float | None) -> str:
        return f"{ratio:.2f} x" if ratio else ""

    def goal(text: str, ratio: float | None, holds: Callable[[float], bool]) -> Goal:
        return Goal(text, holds(ratio) if ratio else None)

    rates = ours_over_theirs(lambda turn: turn.crowd.rate)
    waits = ours_over_theirs(lambda turn: percentile_ms(turn.alone.submits_s, 50))
    restate, relay, relay_wait = rates.get("restate"), rates.get("relay"), waits.get("relay")
    peer_wait = max((waits[name] for name in PEERS if name in waits), default=None)
    return [
        Target(
            "Lifecycles a second, against Restate",
            times(restate),
            goal("2 x", restate, lambda ratio: ratio >= 2),
            goal("3 x", restate, lambda ratio: ratio >= 3),
        ),
        Target(
            "Lifecycles a second, against the relay", times(relay), goal("0.6 x", relay, lambda ratio: ratio >= 0.6)
        ),
        Target(
            "`submit` p50 of one client, against the relay",
            times(relay_wait),
            goal("at most 1.5 x", relay_wait, lambda ratio: ratio <= 1.5),
            goal("at most 1.2 x", relay_wait, lambda ratio: ratio <= 1.2),
        ),
        Target(
            "`submit` p50 of one client, against the quickest peer",
            times(peer_wait),
            goal("below 1 x", peer_wait, lambda ratio: ratio < 1),
        ),
    ]
