"""Chooses the tracer from the OTEL_ variables."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import Tracer


@asynccontextmanager
async def open_tracer(service_name: str) -> AsyncIterator[Tracer]:
    """The variables may be meant for a whole cluster, so those that we cannot follow never stop a service."""
    exporting = None
    try:
        if _wants_export():
            from capbroker_runtime.telemetry.otel import Exporting

            exporting = Exporting(service_name)
    except ImportError:
        log.warning("traces are not exported", reason="install capability-broker with its extra [otel]")
    except (ValueError, OSError, RuntimeError) as error:
        log.warning("traces are not exported", reason=str(error))
    try:
        yield exporting or Tracer()
    finally:
        if exporting:
            await exporting.close()


def _wants_export() -> bool:
    def setting(*names: str) -> str:
        return next((value for name in names if (value := os.environ.get(f"OTEL_{name}", "").strip().lower())), "")

    exporters = setting("TRACES_EXPORTER")
    if setting("SDK_DISABLED") == "true" or exporters == "none":
        return False
    if not exporters and not setting("EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_ENDPOINT"):
        return False
    if exporters and "otlp" not in map(str.strip, exporters.split(",")):
        raise ValueError("OTEL_TRACES_EXPORTER must be otlp or none")
    if setting("EXPORTER_OTLP_TRACES_PROTOCOL", "EXPORTER_OTLP_PROTOCOL") not in ("", "http/protobuf"):
        raise ValueError("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, which collectors take on port 4318")
    return True
