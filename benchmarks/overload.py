"""Twice as many agents arrive as the stack can serve. It must turn new ones away, and go on serving the others."""

import asyncio
import json
import time
from collections import defaultdict
from random import choice

from benchmarks.doors import connected
from benchmarks.drop import DOMAIN, Cameras
from benchmarks.load import TRAJECTORY, closed_loop, is_ok, new_id, open_loop
from benchmarks.options import Options
from benchmarks.report import Findings, Target, figure, percentile_ms, table
from benchmarks.sampling import growth, sampling
from benchmarks.systems import SERVICES, Stack

_CAMERAS = 10
_SERVED, _TURNED_AWAY = "ok", "`overloaded`, retryable"
_RECOVERY = "Recovery from a drop"


async def overload(options: Options) -> Findings:
    seconds = options.overload_seconds
    # By what was asked and how it was answered.
    waits_s: dict[tuple[str, str], list[float]] = defaultdict(list)

    async def ask(commitment_id: str, verb: str, body: bytes = b"") -> bool:
        sent = time.perf_counter()
        verdict = await door(commitment_id, verb, body)
        waits_s[f"`{verb}`", _outcome(verdict)].append(time.perf_counter() - sent)
        return is_ok(verdict)

    async def work(agent: str) -> None:
        if await ask(commitment_id := new_id(agent), "submit", TRAJECTORY):
            has_started = await ask(commitment_id, "start")
            await ask(commitment_id, choice(("done", "abort")) if has_started else "abort")

    async def keep_dropping(until: float) -> None:
        while time.perf_counter() < until:
            await asyncio.sleep(seconds / 30)
            waits_s[_RECOVERY, _SERVED].append(await cameras.drop())
            await cameras.restore()

    async def memory_mib() -> dict[str, float]:
        return {"both": sum(map(stack.memory_mib().__getitem__, SERVICES))}

    async with Stack(domain=DOMAIN) as stack, stack.door() as door, connected(stack.nats.url) as connection:
        cameras = Cameras(connection, _CAMERAS)
        await cameras.start(door)
        sustainable = (await closed_loop(stack, door, options.clients, seconds / 10)).rate
        async with sampling(memory_mib, seconds) as samples:
            await asyncio.gather(
                open_loop(2 * sustainable, seconds, work), keep_dropping(time.perf_counter() + seconds)
            )

    rows = (
        [*key, f"{len(waits):,}", *(figure(percentile_ms(waits, percent)) for percent in (50, 99))]
        for key, waits in sorted(waits_s.items())
    )
    memory = samples["both"]
    summary = (
        f"{figure(2 * sustainable)} agents arrived each second for {seconds:g} s. Broker and adapter together held"
        f" {figure(memory[0])} MiB before it, and {figure(max(memory))} MiB at most."
    )
    tables = {"Overload": f"{table(['Asked', 'Answer', 'Count', 'p50, ms', 'p99, ms'], rows)}\n\n{summary}"}
    return Findings(tables, [*_targets(waits_s), Target.under("Overload: growth of memory", growth(memory), "%", 10)])


def _outcome(verdict: bytes) -> str:
    if is_ok(verdict):
        return _SERVED
    error = json.loads(verdict)["error"]
    return f"`{error['code']}`{', retryable' * error['retryable']}"


def _targets(waits_s: dict[tuple[str, str], list[float]]) -> list[Target]:
    turned_away = len(waits_s.get(("`submit`", _TURNED_AWAY), ()))
    refused = {key: len(waits) for key, waits in waits_s.items() if key[1] != _SERVED}
    otherwise = sum(count for (asked, _), count in refused.items() if asked == "`submit`") - turned_away
    unserved = sum(refused.values()) - turned_away - otherwise
    served_s = [wait for asked in ("`done`", "`abort`", _RECOVERY) for wait in waits_s.get((asked, _SERVED), ())]
    return [
        Target.shown(
            "Overload: submissions refused as `overloaded`, and otherwise",
            f"{turned_away:,} and {otherwise:,}",
            "some, and none",
            turned_away > 0 and otherwise == 0,
        ),
        Target.shown(
            "Overload: admitted work that is refused",
            f"{unserved:,}; the longest wait is {figure(max(served_s))} s",
            "none",
            unserved == 0,
        ),
    ]
