"""Structured logs on standard error: columns for a terminal, JSON lines for anything else."""

import logging
import sys

import structlog
from msgspec import json

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()

_encode = json.Encoder(enc_hook=repr).encode


def _as_json(logger: object, level: str, entry: structlog.typing.EventDict) -> str:
    return _encode(entry).decode()


def configure_logging(level: int = logging.INFO) -> None:
    render: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, _as_json]
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso"), *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
