"""Trace context from the agent to the network's API, and the spans that a collector gets."""

import socket
import sys

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Status
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route
from structlog.testing import capture_logs

from capbroker_cli.hosting.http_server import serving
from capbroker_runtime.telemetry.export import open_tracer
from tests.na_adapter.networks.rig import rigged
from tests.support.samples import filming
from tests.support.waiting import free_port

TRACE, OTHER_TRACE, AGENTS_SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "0af7651916cd43dd8448eb211c80319c", "0f" * 8


def traceparent(trace=TRACE, flags="01"):
    return f"00-{trace}-{AGENTS_SPAN}-{flags}"


class Collector:
    def __init__(self):
        self.spans, self.services = {}, {}

    async def receive(self, request):
        for group in ExportTraceServiceRequest.FromString(await request.body()).resource_spans:
            [service] = [each.value.string_value for each in group.resource.attributes if each.key == "service.name"]
            for span in (span for scope in group.scope_spans for span in scope.spans):
                self.spans[span.span_id.hex()], self.services[span.span_id.hex()] = span, service
        return Response()

    def lineage(self, span_id):
        """From the ID of the first parent that was not exported, down to this span."""
        if (span := self.spans.get(span_id)) is None:
            return [span_id]
        return [*self.lineage(span.parent_span_id.hex()), f"{self.services[span_id]} {span.name}"]


@pytest.fixture
async def collector(monkeypatch):
    """Ask for it before the stack, so that it is still there when the services flush."""
    collector, listener = Collector(), socket.create_server(("127.0.0.1", 0))
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{listener.getsockname()[1]}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    async with serving(listener, Starlette(routes=[Route("/v1/traces", collector.receive, methods=["POST"])])):
        yield collector


def sent(rig, method):
    return [call.headers["traceparent"] for call in rig.network.calls if call.method == method]


async def test_with_no_export_the_agents_header_reaches_the_network_as_it_is(bare):
    async with rigged(bare, "nef") as rig:
        await rig.start()
        job = await bare.client.submit(filming(), agent="robot", key="job", traceparent=traceparent(flags="00"))
        await job.start()
        await job.applied()
        await bare.client.send("robot.job", "done", traceparent=f"01{traceparent(OTHER_TRACE)[2:]}-later-fields")
        await rig.holds()
    assert sent(rig, "POST") == [traceparent(flags="00")]
    assert sent(rig, "DELETE") == [traceparent(OTHER_TRACE)]


async def test_spans_form_one_chain_from_the_agent_to_the_network_and_back(collector, bare):
    async with rigged(bare, "nef") as rig:
        await rig.start()
        job = await bare.client.submit(filming(), agent="robot", key="job", traceparent=traceparent())
        await job.start()
        await job.applied()
        await bare.client.send("robot.job", "start", traceparent=traceparent(OTHER_TRACE))
    await bare.stop_broker()

    [(_, trace, parent, _)] = [header.split("-") for header in sent(rig, "POST")]
    down = [AGENTS_SPAN, "capbroker-broker submit", "capbroker-broker start", "capbroker-adapter activate"]
    assert (trace, collector.lineage(parent)) == (TRACE, [*down, "capbroker-adapter POST"])
    lineages = [collector.lineage(each) for each in collector.spans]
    assert [*down, "capbroker-broker result"] in lineages
    assert {lineage[0] for lineage in lineages} == {AGENTS_SPAN}
    [refused] = [span for span in collector.spans.values() if span.trace_id.hex() == OTHER_TRACE]
    assert (refused.status.code, refused.status.message) == (Status.STATUS_CODE_ERROR, "illegal_transition")


async def test_a_submission_with_no_header_is_a_root_and_an_unsampled_one_stays_so(collector, stack):
    job = await stack.client.submit(filming(recovery="auto"), agent="robot", key="job")
    quiet = await stack.client.submit(filming(), agent="robot", key="quiet", traceparent=traceparent(flags="00"))
    await quiet.abort()
    await job.start()
    await job.applied()
    await stack.client.set_capacity({"uplink_mbps": 12})
    await stack.event("robot.job", "recover_ack")
    await stack.stop_adapter()
    await stack.stop_broker()

    assert {span.trace_id.hex() for span in collector.spans.values()} == {job.commitment.trace_id}
    lineages = [collector.lineage(each) for each in collector.spans]
    assert {tuple(lineage[:2]) for lineage in lineages} == {("", "capbroker-broker submit")}
    assert ["capbroker-broker cap_change", "capbroker-adapter switch"] in [lineage[-2:] for lineage in lineages]


@pytest.mark.parametrize(
    ("variables", "warning"),
    [
        ({"SDK_DISABLED": "true"}, None),
        ({"TRACES_EXPORTER": "none"}, None),
        ({"EXPORTER_OTLP_ENDPOINT": ""}, None),
        ({"TRACES_EXPORTER": "zipkin"}, "otlp or none"),
        ({"EXPORTER_OTLP_PROTOCOL": "grpc"}, "http/protobuf"),
        ({}, "[otel]"),
    ],
)
async def test_export_is_off_unless_it_is_set_up_and_installed(monkeypatch, variables, warning):
    monkeypatch.setitem(sys.modules, "capbroker_runtime.telemetry.otel", None)
    for name, value in ({"EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{free_port()}"} | variables).items():
        monkeypatch.setenv(f"OTEL_{name}", value)
    with capture_logs() as logs:
        async with open_tracer("test") as tracer:
            assert not tracer.is_recording
    assert [warning in each["reason"] for each in logs] == ([True] if warning else [])
