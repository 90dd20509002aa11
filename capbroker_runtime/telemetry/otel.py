"""Spans that are exported over OTLP. This needs the extra `[otel]`, and is imported only where export is set up."""

import asyncio
import logging
from threading import Thread

from opentelemetry import trace
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.sdk.trace.id_generator import RandomIdGenerator
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from capbroker import __version__
from capbroker_runtime.telemetry.logs import log
from capbroker_runtime.telemetry.tracing import Attributes, Span, Tracer
from capbroker_schemas.subjects import TRACEPARENT

# A collector that is away must not hold up a stop for long.
_FLUSH_AT_STOP_S = 2.0
_W3C = TraceContextTextMapPropagator()


class Exporting(Tracer):
    """It has a provider of its own, since one process may run both services."""

    is_recording = True

    def __init__(self, service_name: str) -> None:
        logging.getLogger("opentelemetry").addHandler(_TO_OUR_LOG)
        ours = Resource.create({"service.name": service_name, "service.version": __version__})
        self._ids = _Ids()
        self._provider = TracerProvider(
            resource=ours.merge(OTELResourceDetector().detect()), id_generator=self._ids, shutdown_on_exit=False
        )
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = self._provider.get_tracer("capbroker", __version__)

    def handle(self, name: str, parent: str | None, trace_id: str | None = None) -> Span:
        self._ids.trace_id = trace_id
        context = _W3C.extract({TRACEPARENT: parent}) if parent else Context()
        return _Recorded(self._tracer, name, context, trace.SpanKind.CONSUMER)

    async def close(self) -> None:
        flushing = Thread(target=self._provider.shutdown, daemon=True)
        flushing.start()
        await asyncio.to_thread(flushing.join, _FLUSH_AT_STOP_S)


class _Recorded(Span):
    def __init__(self, tracer: trace.Tracer, name: str, parent: Context, kind: trace.SpanKind) -> None:
        self._tracer = tracer
        self._span = tracer.start_span(name, parent, kind)
        ids = self._span.get_span_context()
        super().__init__(f"00-{ids.trace_id:032x}-{ids.span_id:016x}-{ids.trace_flags:02x}")

    def call(self, name: str) -> Span:
        return _Recorded(self._tracer, name, trace.set_span_in_context(self._span), trace.SpanKind.CLIENT)

    def note(self, attributes: Attributes, failure: str | None = None) -> None:
        self._span.set_attributes(attributes)
        if failure:
            self._span.set_status(trace.StatusCode.ERROR, failure)

    def end(self) -> None:
        self._span.end()


class _Ids(RandomIdGenerator):
    """A commitment has its `trace_id` before its first span begins."""

    trace_id: str | None = None

    def generate_trace_id(self) -> int:
        return int(self.trace_id, 16) if self.trace_id else super().generate_trace_id()


class _ToOurLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        log.warning("OpenTelemetry", reason=record.getMessage())


_TO_OUR_LOG = _ToOurLog()
