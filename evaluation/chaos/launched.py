"""A service that runs under launcher.py: its clock, its notes and its health checks, as the run sees them."""

import asyncio
import json
import re
import struct
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from evaluation.rig.processes import Process

_LAUNCHER = Path(__file__).with_name("launcher.py")
# Longer than the service's own limit on a health check.
_ANSWER_S = 3


class Launched(Process):
    """It reads `settings.toml` in its directory, and serves HTTP on a free port."""

    def __init__(self, directory: Path, *arguments: object, name: str | None = None) -> None:
        super().__init__(directory, *arguments, "--config", "settings.toml", "--http-port", 0, name=name)
        self._clock = self._output.with_suffix(".clock")
        self._clock.touch()
        self.set_clock(0)
        self.program = [sys.executable, "-P", str(_LAUNCHER), str(self._clock)]

    def set_clock(self, off_s: int) -> None:
        with self._clock.open("r+b") as clock:  # In place, since the service has the file mapped.
            clock.write(struct.pack("q", off_s))

    def notes(self, kind: str) -> list[Any]:
        return [json.loads(each) for each in re.findall(f"noted {kind}: (.*)\n", self.log)]

    async def passes(self, health_check: str) -> bool:
        """Whether a path such as /readyz answers 200."""
        if self.process.returncode is None and "ready" in self.output:
            with suppress(OSError, TimeoutError):
                async with asyncio.timeout(_ANSWER_S):
                    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(self.http_url).port)
                    with closing(writer):
                        writer.write(f"GET {health_check} HTTP/1.0\r\n\r\n".encode())
                        return (await reader.read()).split()[1:2] == [b"200"]
        return False
