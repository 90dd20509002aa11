"""Runs the `capbroker` command with a wall clock that the run can step, and notes what only this process can see.

    python -P launcher.py CLOCK_FILE broker --store ...

The file holds the seconds by which the clock is off. The notes go to the log, and their times are the true ones.
Nothing that the services decide is replaced.
"""

import json
import mmap
import os
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import Any

from capbroker.nats.connection import Connection
from capbroker_cli.main import main
from na_adapter.drivers.sim import SimDriver
from na_adapter.rules.session import Session

_true_time, _true_time_ns = time.time, time.time_ns

_Call = Callable[..., Awaitable[None]]


def _follow_clock(path: str) -> None:
    with open(path, "rb") as file:
        off_s = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)).cast("q")
    time.time = lambda: _true_time() + off_s[0]
    time.time_ns = lambda: _true_time_ns() + off_s[0] * 10**9


def _noting_envelopes(publish: _Call) -> _Call:
    async def noting(connection: Connection, subject: str, payload: bytes = b"", *more: Any, **named: Any) -> None:
        if subject.startswith("qos.envelope."):
            envelope, now = json.loads(payload), _true_time()
            lifetime = datetime.fromisoformat(envelope["valid_until"]) - datetime.fromisoformat(envelope["issued_at"])
            _note("envelope", now, now + lifetime.total_seconds())
        await publish(connection, subject, payload, *more, **named)

    return noting


def _noting_flows(call: _Call) -> _Call:
    async def noting(network: SimDriver, session: Session, *more: Any) -> None:
        flow, began = session.commitment_id, _true_time()
        before = network.flows.get(flow)
        await call(network, session, *more)
        _note("call", began, _true_time(), flow, before, network.flows.get(flow), Counter(network.flows.values()))

    return noting


def _note(kind: str, *fields: object) -> None:
    os.write(sys.stderr.fileno(), f"noted {kind}: {json.dumps(fields)}\n".encode())


if __name__ == "__main__":
    _follow_clock(sys.argv.pop(1))
    for owner, name, wrap in (
        (Connection, "publish", _noting_envelopes),
        (SimDriver, "apply", _noting_flows),
        (SimDriver, "remove", _noting_flows),
    ):
        setattr(owner, name, wrap(getattr(owner, name)))
    main()
