"""docs/api/ is current and whole, and real traffic obeys it. spec/check asks the official parser."""

import asyncio
import inspect
import json
import re
import time
from contextlib import nullcontext, suppress

import pytest
import yaml
from jsonschema import Draft7Validator

from capbroker import Code, EventType, Refusal, State, Trajectory
from capbroker_schemas import subjects
from capbroker_schemas.commands import Adaptation, Amendment, Verb
from capbroker_schemas.decoding import decode
from spec.files import DIRECTORY, generate
from tests.support.samples import filming, inspection, iso
from tests.support.waiting import eventually

DOCUMENT = yaml.safe_load((DIRECTORY / "asyncapi.yaml").read_text())
SCHEMAS = DOCUMENT["components"]["schemas"]
TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def faults(schema, value):
    validator = Draft7Validator(schema, format_checker=Draft7Validator.FORMAT_CHECKER)
    return [f"{error.json_path}: {error.message}" for error in validator.iter_errors(value)]


def published(name):
    return json.loads((DIRECTORY / "schemas" / f"{name}.json").read_text())


def closed(name):
    """A reader may ignore a field that the schema lacks, but we must not send one."""
    schema = published(name)
    for each in schema, *schema.get("definitions", {}).values():
        if "properties" in each:
            each.setdefault("additionalProperties", False)
    return schema


def operation_on(subject):
    """Its name, or None."""
    for name, channel in DOCUMENT["channels"].items():
        if re.fullmatch(re.sub(r"\{\w+\}", "[^.]+", (channel["address"] or "").replace(".", r"\.")), subject):
            return name
    return None


def test_the_committed_files_are_current():
    committed = {path: path.read_text() for path in DIRECTORY.rglob("*.*")}
    generated = generate()
    stale = [path.name for path in committed | generated if committed.get(path) != generated.get(path)]
    assert not stale, "run `python -m spec`"


def test_everything_is_described():
    fields = {f"{name}.{key}": field for name in SCHEMAS for key, field in SCHEMAS[name].get("properties", {}).items()}
    bare = [name for name, schema in (SCHEMAS | fields).items() if not schema.get("description")]
    assert not bare, "add them to spec/descriptions.yaml"
    for enum in Code, EventType, State:
        assert [value for value in enum if f"`{value}`" not in SCHEMAS[enum.__name__]["description"]] == []


def test_every_subject_has_a_channel():
    sample = {"commitment_id": "a.k", "agent": "a", "domain": "d", "verb": "start", "event_type": "done"}
    known = [value for value in vars(subjects).values() if isinstance(value, str)]
    for _, function in inspect.getmembers(subjects, inspect.isfunction):
        with suppress(KeyError):
            known.append(str(function(*(sample[name] for name in inspect.signature(function).parameters))))
    # Those under qos.broker are between the Broker's replicas.
    public = [each for each in known if each.startswith("qos.") and not each.startswith("qos.broker.")]
    assert len(public) >= 15
    assert [each for each in public if not operation_on(each)] == [], "add them to spec/exchanges.py"


def test_each_file_is_a_json_schema():
    for name in DOCUMENT["components"]["messages"]:
        Draft7Validator.check_schema(published(name))


FILM = {"name": "film", "profile": "video-hd", "duration_s": 1}


@pytest.mark.parametrize(
    ("model", "body", "is_valid"),
    [
        (Trajectory, inspection(), True),
        (Trajectory, inspection(device={"phone_number": "+491701234567"}, server=None), True),
        (Trajectory, inspection(start_at="2030-01-01T10:00:00+01:00"), True),
        (Trajectory, inspection(start_at="2030-01-01T10:00:00"), False),
        (Trajectory, inspection(device={"dnn": "factory"}), False),
        (Trajectory, inspection(device={"ipv4": "10.45.0"}), False),
        (Trajectory, inspection(server={"ports": [1]}), False),
        (Trajectory, inspection(phases=[]), False),
        (Trajectory, inspection(phases=[FILM | {"duration_s": 0}]), False),
        (Trajectory, inspection(domain="a.b"), False),
        (Trajectory, inspection(prio=1), False),
        (Trajectory, inspection(elastic=True, recovery="auto", start_within_s=0, heartbeat_s=0.5), True),
        (Trajectory, inspection(elastic=True, recovery="ask"), False),
        (Trajectory, inspection(elastic=False, recovery="ask"), True),
        (Trajectory, inspection(preempt="yes"), False),
        (Trajectory, inspection(start_within_s=-1), False),
        (Trajectory, inspection(recovery_timeout_s=0), False),
        (Trajectory, inspection(heartbeat_s=0.1), False),
        (Adaptation, {"choices": {"film": "video-sd"}, "phases": None}, True),
        (Adaptation, {"phases": [FILM]}, True),
        (Adaptation, {"choices": {"film": "video-sd"}, "phases": [FILM]}, True),
        (Adaptation, {"choices": {}}, False),
        (Amendment, {"start_at": "2030-01-01T10:00:00Z"}, True),
        (Amendment, {"start_at": None, "phases": [FILM]}, True),
        (Amendment, {"start_at": None}, False),
        (Amendment, {"phases": []}, False),
    ],
)
def test_a_schema_judges_as_the_broker_does(model, body, is_valid):
    assert (not faults(published(model.__name__), body)) == is_valid
    with nullcontext() if is_valid else pytest.raises(Refusal):
        decode(model, json.dumps(body).encode())


async def use_every_operation(stack):
    client = stack.client
    job = await client.submit(inspection(), agent="robot", key="asking", traceparent=TRACEPARENT)
    await job.start()
    await job.phase("inspect")
    await job.applied()
    await client.set_capacity({"uplink_mbps": 12}, duration_s=600)
    await job.until(lambda commitment: commitment.state is State.RECOVERING)
    await job.adapt({"inspect": "video-hd"})
    assert not (await client.send("robot.too-big", "submit", inspection())).ok
    await client.send("robot.nobody", "abort", {"reason": "there is none"})
    await client.sync()
    await job.get()
    await job.done()
    await client.history(job.commitment_id)
    await client.envelope()
    await client.send("robot.crossing", "submit", inspection(domain="yard", phases=[FILM | {"domain": "default"}]))
    bodies = {"submit": inspection(phases=[FILM]), "phase": {"phase": "x"}, "adapt": {"phases": [FILM]}}
    bodies["amend"] = {"phases": [FILM]}
    for verb in Verb:
        await stack.ask(f"qos.cmd.robot.durable.{verb}", bodies.get(verb, {}), {"Nats-Msg-Id": f"robot.durable.{verb}"})
    for subject in (
        "api.robot.list",
        "admin.list",
        "na.default.usage",
        "na.default.preview",
        "api.robot.nobody.history",
        "query.envelope.nowhere",
    ):
        await stack.ask(f"qos.{subject}")
    await stack.ask("qos.na.default.capacity", {"no_such_resource": 1})


async def use_every_term(stack):
    async def send(key, verb, body=None):
        return await stack.client.send(f"robot.{key}", verb, body)

    async def until(key, condition):
        async def holds():
            commitment = (await send(key, "get")).commitment
            return commitment and condition(commitment)

        await eventually(holds)

    async def change(**body):
        assert (await stack.ask("qos.na.default.capacity", body))["ok"]

    await stack.ask("qos.na.default.capacity", {"uplink_mbps": 40, "duration_s": 3600})
    terms = {"recovery": "auto", "heartbeat_s": 600, "recovery_timeout_s": 600}
    assert (
        await send("elastic", "submit", filming(fallbacks=("video-8k", "video-sd"), elastic=True, **terms))
    ).warnings
    assert (await send("elastic", "amend", {"start_at": iso(time.time() + 1), "phases": filming()["phases"]})).ok
    assert (await send("urgent", "submit", filming(fallbacks=(), preempt=True, priority=5, **terms))).ok
    for key, verb in ("elastic", "start"), ("urgent", "start"), *(("urgent", v) for v in ("pause", "alive", "resume")):
        assert (await send(key, verb)).ok
    await until("elastic", lambda found: found.enforcement.profile == "video-hd")
    assert (await send("refused", "submit", filming())).error.earliest_start

    await change(uplink_mbps=0, start_at=iso(time.time() + 100), duration_s=60, source="works")
    await until("urgent", lambda found: found.at_risk)
    await change(uplink_mbps=0, dry_run=True)
    await change(uplink_mbps=0, source="radio")
    await until("urgent", lambda found: found.degraded_since)
    queued = asyncio.ensure_future(send("queued", "submit", filming(start_within_s=600)))
    await stack.event("robot.queued", "enforcement")
    around = {"since": iso(time.time() - 60), "until": iso(time.time() + 60)}
    assert (await stack.ask("qos.na.default.holders", around))["holders"]
    for each in (await stack.ask("qos.na.default.changes"))["changes"]:
        assert (await stack.ask("qos.na.default.withdraw", {"id": each["id"]}))["ok"]
    assert (await queued).ok
    assert (await send("later", "submit", filming(start_at=iso(time.time() + 60), start_within_s=600))).ok


def fields_in(value):
    """Each field's name, after that of the field which holds it."""
    for outer, inner in value.items() if isinstance(value, dict) else ():
        yield outer
        for each in inner if isinstance(inner, list) else [inner]:
            yield from (f"{outer}.{name}" for name in (each if isinstance(each, dict) else ()))
            yield from fields_in(each)


# Those that only some traffic has, and that the check would otherwise pass without ever seeing.
RARE_FIELDS = {
    *(f"trajectory.{each}" for each in ("elastic", "start_within_s", "recovery_timeout_s", "preempt", "heartbeat_s")),
    *(f"commitment.{each}" for each in ("at_risk", "options", "deadline", "degraded_since", "paused_until")),
    *(f"standing.{each}" for each in ("supportable", "at_risk", "turn")),
    *("error.options", "error.earliest_start", "at_risk.from", "at_risk.options", "affected.from", "changes.source"),
    *("warnings", "features", "agreed", "queue.until", "queue.ahead", "queue.place_only", "schedule.up_to"),
}


async def test_real_traffic_obeys_the_document(stack):
    heard = []

    async def hear(message):
        heard.append(message)

    await stack.raw.subscribe(">", cb=hear)
    await stack.raw.flush()
    await use_every_operation(stack)
    await use_every_term(stack)
    await stack.raw.flush()

    awaited, used, answered = {}, set(), set()
    for message in list(heard):
        if name := awaited.pop(message.subject, None):
            options = [each["$ref"].rpartition("/")[2] for each in DOCUMENT["operations"][name]["reply"]["messages"]]
            found = [faults(closed(each), json.loads(message.data)) for each in options]
            assert found.count([]) == 1, (name, found)
            answered.add(options[found.index([])])
        elif message.subject.startswith("qos.") and not message.subject.startswith(("qos.log.", "qos.broker.")):
            name = operation_on(message.subject)
            assert name, message.subject
            [kind] = DOCUMENT["channels"][name]["messages"]
            assert faults(closed(kind), json.loads(message.data or b"{}")) == [], message.subject
            if headers := DOCUMENT["components"]["messages"][kind].get("headers"):
                assert faults(SCHEMAS[headers["$ref"].rpartition("/")[2]], message.headers or {}) == []
            used.add(name)
            if "reply" in DOCUMENT["operations"][name]:
                awaited[message.reply] = name
    assert used == set(DOCUMENT["operations"])
    assert answered == set(DOCUMENT["channels"]["inbox"]["messages"])
    assert RARE_FIELDS - {name for each in heard for name in fields_in(json.loads(each.data or b"{}"))} == set()


def test_the_bundle_has_each_type_once():
    bundle = json.loads((DIRECTORY / "bundle.json").read_text())
    Draft7Validator.check_schema(bundle)
    assert bundle["properties"].keys() == DOCUMENT["components"]["messages"].keys()
    assert bundle["definitions"].keys() == {name for name in SCHEMAS if not name.endswith("Headers")}
    assert faults(bundle, {"Trajectory": inspection()}) == []
    assert faults(bundle, {"Trajectory": inspection(phases=[])})
    assert faults(bundle, {"CapacityChange": {"uplink_mbps": 12, "source": "works", "dry_run": None}}) == []
    assert faults(bundle, {"CapacityChange": {"uplink_mbps": "12"}})


def test_every_pattern_also_works_on_bytes_as_in_cpp():
    patterns = {json.loads(each) for each in re.findall(r'"pattern": (".*?")', json.dumps(SCHEMAS))}
    assert [each for each in patterns if re.search(r"\\x[89a-f]|\\[up]|[^ -~]", each)] == []
    name = SCHEMAS["Phase"]["properties"]["name"]["pattern"].encode()
    assert re.search(name, "Übergabe 検査".encode())
    assert not re.search(name, b"a\x1b[2J")
