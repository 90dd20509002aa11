# mypy: disable-error-code="import-not-found"
"""Each command as a workflow of DBOS, on SQLite. Run: python -m benchmarks.peers.on_dbos PORT"""

import asyncio
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor

import uvloop
from dbos import DBOS, SetWorkflowID

from benchmarks.peers import machine
from benchmarks.peers.front import serve

_DURABLE = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
# SQLite takes one writer at a time. More threads only sleep on its lock.
_thread = ThreadPoolExecutor(1)
_store = sqlite3.connect("commitments.db", check_same_thread=False)


def _connect() -> sqlite3.Connection:
    connection = sqlite3.connect("dbos.db", check_same_thread=False)
    connection.executescript(_DURABLE)
    return connection


def _advance(commitment_id: str, verb: str, body: bytes) -> tuple[bytes, str] | None:
    with _store:
        row = _store.execute("SELECT commitment FROM commitments WHERE id = ?", [commitment_id]).fetchone()
        if step := machine.advance(row[0] if row else None, verb, body):
            _store.execute("INSERT OR REPLACE INTO commitments VALUES (?, ?)", [commitment_id, step[0]])
    return step


def _command(commitment_id: str, verb: str, body: bytes) -> bytes:
    if (step := advance(commitment_id, verb, body)) is None:
        return machine.ILLEGAL
    call_adapter(step[1])
    return machine.verdict(step[0])


advance, call_adapter, command = DBOS.step()(_advance), DBOS.step()(machine.call_adapter), DBOS.workflow()(_command)


def _run(commitment_id: str, verb: str, body: bytes) -> bytes:
    with SetWorkflowID(f"{commitment_id}.{verb}"):
        return bytes(command(commitment_id, verb, body))


if __name__ == "__main__":
    _store.executescript(f"{_DURABLE} CREATE TABLE commitments (id TEXT PRIMARY KEY, commitment BLOB)")
    DBOS(
        config={
            "name": "commitments",
            "system_database_url": "sqlite:///dbos.db",
            "db_engine_kwargs": {"creator": _connect, "pool_pre_ping": False},
            "enable_otlp": False,
            "log_level": "WARNING",
        }
    )
    DBOS.launch()
    uvloop.run(serve(int(sys.argv[1]), lambda *request: asyncio.wrap_future(_thread.submit(_run, *request))))
