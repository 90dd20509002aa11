"""Structured logs on standard error: columns for a terminal, JSON lines for anything else."""

import logging
import sys
from datetime import UTC, datetime

import structlog
from msgspec import json
from structlog.processors import TimeStamper, add_log_level, format_exc_info

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()

_encode = json.Encoder(enc_hook=repr).encode


def _as_json(logger: object, level: str, entry: structlog.typing.EventDict) -> str:
    entry["level"], entry["timestamp"] = level, datetime.now(UTC)
    return _encode(format_exc_info(None, level, entry) if "exc_info" in entry else entry).decode()


def configure_logging(level: int = logging.INFO) -> None:
    for_people: list[structlog.typing.Processor] = [
        add_log_level,
        TimeStamper(fmt="iso"),
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
    ]
    structlog.configure(
        processors=for_people if sys.stderr.isatty() else [_as_json],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
