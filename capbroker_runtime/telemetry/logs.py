"""Structured logs on standard error: columns for a terminal, JSON lines for anything else."""

import asyncio
import atexit
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime
from json import dumps
from typing import TextIO

import structlog
from msgspec import json
from structlog.processors import TimeStamper, add_log_level, format_exc_info

from capbroker.printable import printable

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()

_encode = json.Encoder(enc_hook=repr).encode


def _as_json(logger: object, level: str, entry: structlog.typing.EventDict) -> str:
    entry["level"], entry["timestamp"] = level, datetime.now(UTC)
    line = _encode(format_exc_info(None, level, entry) if "exc_info" in entry else entry).decode()
    # JSON leaves some controls as they are, and a log ends up on a terminal sooner or later.
    return line if line.isprintable() else "".join(each if each.isprintable() else dumps(each)[1:-1] for each in line)


def _spelt_out(logger: object, level: str, entry: structlog.typing.EventDict) -> structlog.typing.EventDict:
    for name, value in entry.items():
        if isinstance(value, str):
            entry[name] = "\n".join(map(printable, value.split("\n") if name == "exception" else [value]))
    return entry


class _Lines:
    """Writes the `info` lines of one turn of the event loop together, and any graver line at once."""

    def __init__(self, file: TextIO) -> None:
        self._waiting: list[str] = []
        self._writer = structlog.WriteLogger(file)
        atexit.register(self._write)

    def info(self, line: str) -> None:
        self._waiting.append(line)
        if len(self._waiting) == 1:
            try:
                asyncio.get_running_loop().call_soon(self._write)
            except RuntimeError:
                self._write()

    def warning(self, line: str) -> None:
        self._waiting.append(line)
        self._write()

    debug = info
    error = exception = critical = warning

    def _write(self) -> None:
        lines, self._waiting = self._waiting, []
        if lines:
            with suppress(OSError):  # The log's own disk may be full, and that must stop no work.
                self._writer.msg("\n".join(lines))


def configure_logging(level: int = logging.INFO) -> None:
    for_people: list[structlog.typing.Processor] = [
        add_log_level,
        TimeStamper(fmt="iso"),
        format_exc_info,
        _spelt_out,
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
    ]
    lines = _Lines(sys.stderr)
    structlog.configure(
        processors=for_people if sys.stderr.isatty() else [_as_json],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: lines,
        cache_logger_on_first_use=True,
    )
