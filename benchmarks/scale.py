"""Whether the stack stays flat as it grows: a small one, a large one and an old one, measured in turns."""

import asyncio
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from statistics import median

from benchmarks import population
from benchmarks.doors import connected
from benchmarks.load import PATIENCE_S, Run, closed_loop, first_admission
from benchmarks.options import Options
from benchmarks.programs import peak_memory_mib
from benchmarks.report import Findings, Goal, Target, figure, percentile_ms, progress, spread, table
from benchmarks.systems import SERVICES, Stack
from benchmarks.takeover import takeovers_s
from capbroker_runtime.bus.streams import EVENTS, LOG, POLICY

_FEW = 100
_TAKEOVERS = 3


@dataclass
class Subject:
    name: str
    live: int
    ended: int = 0
    stack: Stack = field(default_factory=Stack)
    empties_streams: bool = False
    runs: list[Run] = field(default_factory=list)
    restarts_s: list[float] = field(default_factory=list)
    takeovers_s: list[float] = field(default_factory=list)
    peak_mib: dict[str, float] = field(default_factory=dict)

    @property
    def rates(self) -> list[float]:
        return [run.rate for run in self.runs]

    @property
    def p99s_ms(self) -> list[float]:
        return [percentile_ms(run.submits_s, 99) for run in self.runs]

    def note_memory(self) -> None:
        for name, pid in self.stack.pids().items():
            self.peak_mib[name] = max(self.peak_mib.get(name, 0), peak_memory_mib(pid))


async def scale(options: Options) -> Findings:
    small = Subject(f"{_FEW} live", _FEW)
    large = Subject(f"{options.live:,} live", options.live)
    old = Subject(f"{options.ended:,} ended", _FEW, options.ended)
    subjects = [small, large, old]
    async with AsyncExitStack() as stacks:
        for subject in subjects:
            await stacks.enter_async_context(subject.stack)
            await _fill(subject)
            subject.stack.freeze()
        await _in_turns(subjects, options)
        for subject in subjects:
            subject.stack.thaw()
            for _ in range(options.repeats):
                await _restart(subject)
            await population.check(subject.stack, subject.live)
            subject.note_memory()
            subject.stack.freeze()
        sizes = _sizes(subjects)
        emptied = [
            Subject(f"{each.name}, streams emptied", each.live, stack=each.stack, empties_streams=True)
            for each in (small, large)
        ]
        await _in_turns(emptied, options)
        for subject in small, large:
            subject.stack.thaw()
            subject.takeovers_s = await takeovers_s(subject.stack, min(options.repeats, _TAKEOVERS))

    memory_mib = sum(large.peak_mib[service] for service in SERVICES)
    return Findings(
        {"Scale": _speeds(subjects + emptied), "Sizes": sizes},
        [
            _flatness("Throughput and p99 with many live commitments", large, small),
            _flatness("The same, with the streams of both emptied", emptied[1], emptied[0]),
            _flatness("Throughput and p99 with many ended commitments", old, small),
            Target.under("Memory of Broker and adapter, with many live", memory_mib, "MiB", 400, 250),
            _promptness("Restart to first verdict, with many live", large.restarts_s, small.restarts_s),
            _promptness("Takeover to first verdict, with many live", large.takeovers_s, small.takeovers_s),
        ],
    )


async def _fill(subject: Subject) -> None:
    began = time.perf_counter()
    if subject.ended:
        await population.add_ended(subject.stack, subject.ended)
    async with subject.stack.door() as door:
        await population.add_live(door, subject.live)
    await population.check(subject.stack, subject.live)
    progress(f"{subject.name}: filled in {time.perf_counter() - began:.0f} s")


async def _in_turns(subjects: list[Subject], options: Options) -> None:
    for repeat in range(options.repeats):
        first = repeat % len(subjects)
        for subject in subjects[first:] + subjects[:first]:
            subject.stack.thaw()
            await _measure(subject, options)
            subject.stack.freeze()


async def _measure(subject: Subject, options: Options) -> None:
    """The State Synchronizer's pause runs out while the stack is frozen, so a pass is under way in each run."""
    if subject.empties_streams:
        await _empty_streams(subject.stack)
    async with subject.stack.door() as door:
        await first_admission(door)  # The envelope may have expired meanwhile.
        await closed_loop(subject.stack, door, options.clients, options.scale_seconds / 12)
        subject.runs.append(run := await closed_loop(subject.stack, door, options.clients, options.scale_seconds))
    await asyncio.sleep(options.scale_seconds / 24)  # A release that is frozen on its way would be sent again.
    progress(f"{subject.name}: {run.rate:.0f} lifecycles/s")


async def _empty_streams(stack: Stack) -> None:
    async with connected(stack.nats.url) as connection:
        for stream in (LOG, EVENTS, POLICY):
            await connection.jetstream(timeout=PATIENCE_S).purge_stream(stream)


async def _restart(subject: Subject) -> None:
    """Until a new submission is admitted, which takes both services."""
    async with subject.stack.door() as door:
        subject.note_memory()
        await subject.stack.kill_services()
        began = time.perf_counter()
        await subject.stack.spawn_services()
        subject.restarts_s.append(await first_admission(door) - began)


def _speeds(subjects: list[Subject]) -> str:
    def cpu_ms(subject: Subject, process: str) -> str:
        return figure(median(run.cpu_s[process] for run in subject.runs) * 1000)

    return table(
        [
            "Commitments",
            "Lifecycles/s",
            "`submit` p99, ms",
            "CPU ms: Broker, adapter, NATS",
            "Restart, s",
            "Takeover, s",
        ],
        (
            [
                each.name,
                spread(each.rates),
                spread(each.p99s_ms),
                ", ".join(cpu_ms(each, process) for process in (*SERVICES, "NATS")),
                *(spread(times) if times else "" for times in (each.restarts_s, each.takeovers_s)),
            ]
            for each in subjects
        ),
    )


def _sizes(subjects: list[Subject]) -> str:
    return table(
        ["MiB", "Broker's peak", "Adapter's peak", "NATS's peak", "Broker's store", "Adapter's store"],
        (
            [
                each.name,
                *(figure(each.peak_mib[process]) for process in (*SERVICES, "NATS")),
                *(figure(each.stack.store_mib(service)) for service in SERVICES),
            ]
            for each in subjects
        ),
    )


def _flatness(what: str, subject: Subject, small: Subject) -> Target:
    """Only a change for the worse counts against it."""
    rate = median(subject.rates) / median(small.rates) - 1
    p99 = median(subject.p99s_ms) / median(small.p99s_ms) - 1
    must, aim = (Goal(f"within {limit:.0%}", max(-rate, p99) <= limit) for limit in (0.2, 0.05))
    return Target(what, f"{rate:+.0%} and {p99:+.0%}", must, aim)


def _promptness(what: str, large_s: list[float], small_s: list[float]) -> Target:
    took_s = median(large_s)
    aim = Goal("within 20% of a small stack", took_s <= 1.2 * median(small_s))
    return Target(what, f"{figure(took_s)} s", Goal("under 2 s", took_s < 2), aim)
