"""The blocking client. The stack runs on the test's own loop, so each test blocks in another thread."""

import asyncio
import functools
import inspect
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from nats.errors import FlushTimeoutError

import capbroker
from capbroker import Code, EventType, Refusal, State, sync
from capbroker.sync import stream
from tests.support.processes import environment
from tests.support.samples import filming, inspection
from tests.support.waiting import PATIENCE_S, eventually, free_port

SMALL = [{"name": "drive", "profile": "telemetry", "duration_s": 60}]


def blocking(test):
    @functools.wraps(test)
    async def in_a_thread(**fixtures):
        await asyncio.to_thread(test, **fixtures)

    return in_a_thread


@pytest.fixture
async def client(stack):
    client = sync.Client(stack.nats.url)
    yield client
    await asyncio.to_thread(client.close)
    assert client_threads() == []


def client_threads():
    return [each for each in threading.enumerate() if each.name == "capbroker client"]


def wait_for(probe):
    return asyncio.run(eventually(probe))


def code_of(call, *arguments):
    with pytest.raises(Refusal) as refused:
        call(*arguments)
    return refused.value.code


def calls(kind):
    return {name: member for name, member in vars(kind).items() if callable(member) and not name.startswith("_")}


@pytest.mark.parametrize("name", ["Client", "Workflow"])
def test_it_has_the_calls_of_the_asynchronous_client(name):
    theirs, ours = calls(getattr(capbroker, name)), calls(getattr(sync, name))
    assert ours.keys() - {"open", "close"} == theirs.keys()
    for call, function in theirs.items():
        expected, found = inspect.signature(function), inspect.signature(ours[call])
        parameters = dict(found.parameters)
        if call in ("applied", "until", "events", "watch"):  # In place of `asyncio.timeout`.
            assert parameters.pop("timeout_s").default is None
        assert list(parameters.values()) == list(expected.parameters.values()), call
        if inspect.iscoroutinefunction(function):
            returned = sync.Workflow if expected.return_annotation is capbroker.Workflow else expected.return_annotation
            assert found.return_annotation == returned, call
    assert inspect.signature(sync.Client) == inspect.signature(capbroker.Client)


@blocking
def test_every_call_does_its_work(client):
    soon = datetime.now(UTC) + timedelta(seconds=30)
    job = client.submit(filming(fallbacks=("video-8k", "video-hd")), agent="robot", key="job")
    assert (job.commitment_id, job.commitment.state) == ("robot.job", State.COMMITTED)
    assert "video-8k" in job.warnings[0]
    assert job.amend(start_at=soon, phases=inspection()["phases"]).trajectory.start_at == soon
    assert job.start().state is State.ACTIVE
    assert job.phase("inspect").phase == "inspect"
    assert job.applied().enforcement.profile == "video-4k"
    assert job.pause().paused_until
    assert not job.resume().paused_until
    assert job.alive().state is State.ACTIVE

    assert client.preview_capacity({"uplink_mbps": 12}).total == 1
    client.set_capacity({"uplink_mbps": 12}, duration_s=3600, source="works")
    assert job.until(lambda seen: seen.state is State.RECOVERING).options["inspect"][0] == "video-hd"
    assert job.adapt({"inspect": "video-hd"}).schedule[0].profile == "video-hd"
    [change] = client.capacity_changes()
    assert (change.source, change.end_at - change.start_at) == ("works", timedelta(hours=1))
    client.withdraw_capacity_change(change.id)
    assert (client.capacity_changes(), client.envelope().domain, client.sync().unreachable) == ([], "default", [])

    assert [each.commitment_id for each in client.commitments("robot", state=State.ACTIVE)] == ["robot.job"]
    assert client.send("robot.job", "start").error.code is Code.ILLEGAL_TRANSITION
    assert client.attach("robot.job").done().state is job.get().state is State.RELEASED
    events = list(job.events())
    assert (events[-1].type, events) == (EventType.DONE, client.history("robot.job")[: len(events)])
    assert code_of(job.applied) is code_of(job.until, lambda seen: False) is Code.ALREADY_ENDED
    assert code_of(list, client.commitments("no.agent")) is Code.INVALID_REQUEST
    assert client.submit(inspection(), agent="robot", key="other").abort("a test").reason == "a test"


@blocking
def test_many_threads_share_a_client_that_none_has_opened(client, monkeypatch):
    def work(number):
        trajectory = inspection(phases=SMALL, device={"ipv4": f"10.0.0.{number}"})
        with client.submit(trajectory, agent="robot", key=f"job-{number:02}") as job:
            job.start()
            job.applied()
            return job.done().commitment_id

    with ThreadPoolExecutor(16) as pool:
        done = list(pool.map(work, range(16)))
    monkeypatch.setattr(stream, "_MAX_READ_AHEAD", 6)
    assert [each.commitment_id for each in client.commitments(state=State.RELEASED)] == done
    assert (len(set(done)), len(client_threads())) == (16, 1)


@blocking
def test_heartbeats_go_on_while_a_running_event_loop_blocks_in_a_condition(client):
    def is_slowly_found_active(commitment):
        time.sleep(3)
        return client.send("robot.job", "get").commitment.state is State.ACTIVE

    async def controller():
        job = client.submit(inspection(heartbeat_s=2), agent="robot", key="job")
        job.start()
        job.until(is_slowly_found_active)
        return job.done().state

    assert asyncio.run(controller()) is State.RELEASED


@blocking
def test_a_timeout_loses_no_event(client):
    with client.watch("robot") as earlier:
        job = client.submit(inspection(), agent="robot", key="job")
        next(each for each in earlier if each.type is EventType.COMMIT_ACK)  # It may come after the verdict.
    events = job.events(job.commitment.revision, timeout_s=0.01)
    with client.watch("robot", timeout_s=0) as watched:
        for call in functools.partial(job.applied, timeout_s=0.01), events.__next__, watched.__next__:
            with pytest.raises(TimeoutError):
                call()
        with pytest.raises(TimeoutError):
            job.until(lambda seen: False, timeout_s=0.01)
        job.start()

        def is_start(source):
            try:
                return next(source).type is EventType.START
            except TimeoutError:
                return False

        wait_for(lambda: is_start(events))
        wait_for(lambda: is_start(watched))
    assert list(watched) == []


@blocking
def test_an_iterator_that_is_closed_or_dropped_leaves_no_subscription(client):
    job = client.submit(inspection(), agent="robot", key="job")
    listeners = client._client._caller._listeners
    assert next(job.events()).type is EventType.SUBMIT
    wait_for(lambda: not listeners)
    with ThreadPoolExecutor() as pool:
        with job.events(job.commitment.revision) as events:
            readers = [pool.submit(list, events) for _ in range(2)]
            wait_for(lambda: listeners)
        assert [each.result(PATIENCE_S) for each in readers] == [[], []]
    wait_for(lambda: not listeners)


@blocking
def test_closing_wakes_every_thread_and_aborts_what_is_queued_or_inside_a_block(client, caplog):
    kept = client.submit(inspection(phases=SMALL), agent="robot", key="kept")
    client.set_capacity({"uplink_mbps": 5})
    inside = threading.Event()

    def work():
        with client.submit(inspection(phases=SMALL, device={"ipv4": "10.0.0.9"}), agent="robot", key="inside") as job:
            inside.set()
            job.until(lambda seen: False)

    def queue():
        client.submit(filming(start_within_s=600, device={"ipv4": "10.0.0.8"}), agent="robot", key="queued")

    with ThreadPoolExecutor(5) as pool, client.watch() as watched:
        waiting = [pool.submit(each) for each in (work, queue, kept.applied)]
        waiting += [pool.submit(list, each) for each in (kept.events(), watched)]
        wait_for(lambda: inside.is_set() and list(client.commitments(state=State.PENDING)))
        client.close()
        assert [type(each.exception(PATIENCE_S)) for each in waiting] == [Refusal] * 5
    client.close()
    assert client_threads() == []
    assert [each.message for each in caplog.records if each.name == "asyncio"] == []
    assert code_of(client.envelope) is code_of(kept.start) is code_of(waiting[2].result) is Code.UNAVAILABLE
    with client:
        states = {each.idempotency_key: each.state for each in client.commitments()}
    assert states == {"inside": State.ABORTED, "kept": State.COMMITTED, "queued": State.ABORTED}


@blocking
def test_a_client_that_cannot_connect_says_so_and_leaves_no_thread():
    client = sync.Client(f"nats://127.0.0.1:{free_port()}")
    assert code_of(client.open) is code_of(client.envelope) is Code.UNAVAILABLE
    assert client_threads() == []


@blocking
def test_a_watch_that_nats_does_not_confirm_is_refused(client, monkeypatch):
    async def flush():
        raise FlushTimeoutError

    monkeypatch.setattr(client.open()._client._caller.connection, "flush", flush)
    assert code_of(client.watch().__enter__) is Code.UNAVAILABLE
    monkeypatch.undo()


ROBOT = f"""
import signal
from capbroker.sync import Client

signal.signal(signal.SIGINT, signal.default_int_handler)  # A test run in the background inherits "ignore".
client = Client()
with client.submit({inspection(phases=SMALL)}, agent="robot", key="running") as job:
    job.start()
    client.submit({filming(start_within_s=600, device={"ipv4": "10.0.0.8"})}, agent="robot", key="queued")
"""


async def test_ctrl_c_aborts_the_job_and_leaves_the_queue_though_nobody_closes_the_client(stack):
    await stack.client.set_capacity({"uplink_mbps": 5})
    robot = await asyncio.create_subprocess_exec(
        sys.executable, "-Wdefault", "-c", ROBOT, env=environment({"NATS_URL": stack.nats.url}), stderr=-1
    )
    await stack.event("robot.queued", "enforcement")
    robot.send_signal(signal.SIGINT)
    complaint = (await robot.communicate())[1].decode()
    assert (complaint.count("Traceback"), complaint.splitlines()[-1]) == (1, "KeyboardInterrupt"), complaint
    assert {each.idempotency_key: each.reason async for each in stack.client.commitments()} == {
        "running": "the controller stopped on KeyboardInterrupt",
        "queued": "its agent stopped waiting for admission",
    }
