"""What a lifecycle and a live commitment cost on the replicated set-up, and what that comes to for a million."""

import argparse
import asyncio
import sys
import time
from collections import Counter
from contextlib import AbstractAsyncContextManager

from benchmarks import population
from benchmarks.doors import Door, connected, nats_door
from benchmarks.load import PATIENCE_S, closed_loop, first_admission
from benchmarks.programs import Program, cpu_s, memory_mib
from benchmarks.report import figure, table
from benchmarks.systems import ROOM_MBPS, ROOT, System
from capbroker_cli.running import run
from capbroker_runtime.bus.streams import EVENTS, LOG, POLICY
from capbroker_schemas.limits import DEFAULT_RETENTION_S
from evaluation.experiments.tables import publish, run_table
from evaluation.rig.nats_cluster import NatsCluster
from evaluation.rig.postgres_server import PostgresServer, fetch
from evaluation.rig.processes import CAPBROKER

_MILLION = 1_000_000
# If each is live for an hour.
_RATE = _MILLION / 3600
_CLIENTS = 64
_ROLES = "Brokers", "adapters", "NATS", "PostgreSQL"
_SETTINGS = f"""
broker = {{ stream_replicas = 3, sync_interval_s = 86400 }}
[domains.default]
capacity = {{ uplink_mbps = {ROOM_MBPS}, downlink_mbps = {ROOM_MBPS} }}
sim = {{ latency = "none" }}
"""
_COUNTERS = """
SELECT pg_current_xact_id()::text::bigint, (pg_current_wal_lsn() - '0/0')::bigint, pg_database_size(current_database())
"""


class Replicas(System):
    """Three Brokers, an active and a standby adapter, three NATS nodes and PostgreSQL, all syncing to disk."""

    def door(self) -> AbstractAsyncContextManager[Door]:
        return nats_door(self.nats.url)

    def cpu_s(self) -> dict[str, float]:
        assert self.postgres.process
        pids = [(node.process.pid, "NATS") for node in self.nats.nodes.values()]
        pids += [(each.process.pid, "Brokers" if "broker" in each.name else "adapters") for each in self.programs]
        pids.append((self.postgres.process.pid, "PostgreSQL"))
        return {role: sum(cpu_s(pid) for pid, its in pids if its == role) for role in _ROLES}

    async def used(self) -> Counter[str]:
        [(commits, wal, store)] = await fetch(self.postgres.url(), _COUNTERS)
        async with connected(self.nats.url) as connection:
            states = [(await connection.jetstream().stream_info(each)).state for each in (LOG, EVENTS, POLICY)]
        memory = round(memory_mib(self.active.process.pid) * 2**20)
        return Counter(commits=commits, wal=wal, store=store, streams=sum(each.bytes for each in states), memory=memory)

    async def _start(self) -> None:
        self.nats = await self._resources.enter_async_context(NatsCluster(self.directory / "nats", durable=True))
        self.postgres = await self._resources.enter_async_context(PostgresServer(durable=True))
        (self.directory / "settings.toml").write_text(_SETTINGS)
        self.active = await self._service("adapter-1")
        self.standby, *_ = await asyncio.gather(*map(self._service, ("adapter-2", "broker-1", "broker-2", "broker-3")))

    async def _service(self, name: str) -> Program:
        options = "--nats", self.nats.url, "--store", self.postgres.url(), "--config", "settings.toml"
        program = await self._run(name, CAPBROKER, name.partition("-")[0], *options)
        await program.ready()
        return program


async def _lifecycles(system: Replicas, door: Door, seconds: float) -> str:
    await closed_loop(system, door, _CLIENTS, seconds / 5)
    before = await system.used()
    measured = await closed_loop(system, door, _CLIENTS, seconds)
    used = await system.used() - before
    each = {name: used[name] / len(measured.submits_s) for name in before}
    kept = _RATE * DEFAULT_RETENTION_S / 1e9
    rows = [
        *(
            [f"CPU of {_named(role)}", f"{figure(s * 1e3)} ms", f"{s * _RATE:.1f} cores"]
            for role, s in measured.cpu_s.items()
        ),
        ["Commits", figure(each["commits"]), f"{figure(each['commits'] * _RATE)} a second"],
        ["Write-ahead log", _kb(each["wal"]), f"{figure(each['wal'] * _RATE / 1e6)} MB a second"],
        ["Tables and indexes", _kb(each["store"]), f"{figure(each['store'] * kept)} GB for a day"],
        ["Streams, on each node", _kb(each["streams"]), f"{figure(each['streams'] * kept)} GB for a day"],
    ]
    return table([f"Measured at {measured.rate:.0f} lifecycles/s", "One lifecycle", f"{_RATE:.0f} a second"], rows)


async def _live(system: Replicas, door: Door, live: int) -> str:
    before = await system.used()
    await population.add_live(door, live)
    used = await system.used() - before

    cpu_before = system.cpu_s()
    async with connected(system.nats.url) as connection:
        await connection.request("qos.admin.sync", b"", PATIENCE_S)
    pass_s = {role: used_s - cpu_before[role] for role, used_s in system.cpu_s().items()}

    standby_before = cpu_s(system.standby.process.pid)
    system.active.process.terminate()
    await system.active.process.wait()
    await first_admission(door)
    takeover_s = cpu_s(system.standby.process.pid) - standby_before
    rows = [
        ("Memory of the active adapter", used["memory"] / 1e6, "MB"),
        ("Tables and indexes", used["store"] / 1e6, "MB"),
        *((f"A pass of the State Synchronizer: CPU of {_named(role)}", s, "s") for role, s in pass_s.items()),
        ("A takeover: CPU of the standby, until it admits", takeover_s, "s"),
    ]
    return table(
        ["In one domain", f"{live:,} live", "A million, in proportion"],
        ([what, f"{figure(value)} {unit}", f"{figure(value * _MILLION / live)} {unit}"] for what, value, unit in rows),
    )


def _named(role: str) -> str:
    return f"the {role}" if role.endswith("s") else role


def _kb(size: float) -> str:
    return f"{figure(size / 1e3)} kB"


async def measure(seconds: float, live: int) -> dict[str, str]:
    async with Replicas() as system, system.door() as door:
        await first_admission(door)
        return {"Lifecycle": await _lifecycles(system, door, seconds), "Live": await _live(system, door, live)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replicas", description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="of lifecycles")
    parser.add_argument("--live", type=int, default=20_000, help="how many commitments to keep live")
    parser.add_argument("--update-docs", action="store_true", help="rewrite the tables in docs/guides/scaling.md")
    arguments = parser.parse_args()
    began = time.monotonic()
    tables = run(measure(arguments.seconds, arguments.live))
    if arguments.update_docs:
        how = run_table(" ".join([parser.prog, *sys.argv[1:]]), time.monotonic() - began)
        publish(ROOT / "docs/guides/scaling.md", tables | {"Costs run": how})
    else:
        print(*tables.values(), sep="\n\n")


if __name__ == "__main__":
    main()
