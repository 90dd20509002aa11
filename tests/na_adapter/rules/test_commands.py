"""The short way to read a policy command accepts nothing that the contract refuses, and reads the same values."""

import json
from copy import deepcopy

import pytest

from capbroker_schemas.decoding import decode_unbounded
from capbroker_schemas.network import PolicyCommand, PolicySlot
from capbroker_schemas.refusal import Refusal
from na_adapter.rules.commands import ends_of, read_command

SLOT = {
    "phase": "film",
    "profile": "video-hd",
    "start": "2030-01-01T10:00:00.25Z",
    "end": "2030-01-01T12:05:00+02:00",
    "domain": "hall",
    "fallbacks": ["video-sd"],
    "modes": {"video-4k": 200, "video-hd": 300.5, "video-sd": 400},
    "up_to": "video-4k",
}
COMMAND = {
    "commitment_id": "robot.job",
    "policy_revision": 7,
    "action": "switch",
    "not_after": "2030-01-01T10:01:00Z",
    "device": {"ipv6": "2001:DB8::0:1", "ports": [9, 1], "slice": {"sst": 1}},
    "server": {"ipv4": "192.0.2.0/24", "protocol": "udp"},
    "priority": 3,
    "phase": "film",
    "schedule": [SLOT, SLOT | {"phase": "report"}],
} | dict.fromkeys(("agreed", "tentative", "paused", "elastic", "preempt"), True)
ABSENT = object()
ODD = [
    *(ABSENT, None, True, 0, -1, 1.5, 2**62, 1e9, [], {}, [None], {"x": 0}, {"ipv4": "10.0.0.1", "new": 1}),
    *("", "x" * 65, "a\nb", "a\x7fb", "a\x85b", "größe", "5", "report", "reserve", "release"),
    *("2030-01-01T10:00:00", "2030-01-01", "2029-01-01T10:00:00Z", "2031-01-01T10:00:00Z"),
]


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, item in items:
        yield (*path, key)
        yield from places(item, (*path, key))


def body_with(place, odd):
    holder = command = json.loads(json.dumps(COMMAND))
    for key in place[:-1]:
        holder = holder[key]
    if odd is ABSENT:
        del holder[place[-1]]
    else:
        holder[place[-1]] = deepcopy(odd)
    return json.dumps(command, ensure_ascii=False).encode()


def outcome(read, body):
    try:
        command = read(body)
    except Refusal as refusal:
        return refusal.message
    fields = {name: getattr(command, name) for name in PolicyCommand.model_fields}
    slots = [[getattr(slot, name) for name in PolicySlot.model_fields] for slot in command.schedule]
    return fields | dict(zip(("device", "server"), ends_of(command), strict=True)) | {"schedule": slots}


def by_the_contract(body):
    return decode_unbounded(PolicyCommand, body)


def test_a_usual_command_takes_the_short_way():
    body = json.dumps(COMMAND).encode()
    assert not isinstance(read_command(body), PolicyCommand)
    assert outcome(read_command, body) == outcome(by_the_contract, body)


def test_any_odd_value_is_read_or_refused_as_the_contract_says():
    for place in [*places(COMMAND), ("queue",), ("new",)]:
        for odd in ODD if place[-1] not in ("queue", "new") else ODD[1:]:
            body = body_with(place, odd)
            assert outcome(read_command, body) == outcome(by_the_contract, body), (place, odd)


@pytest.mark.parametrize("name", [b'"a\nb"', b'"a\x01b"', b'"a\xffb"', b"[" * 5000 + b"]" * 5000], ids=range(4))
@pytest.mark.parametrize("old", [b'"video-4k"', b'"udp"'])
def test_what_is_not_json_is_refused(old, name):
    with pytest.raises(Refusal):
        read_command(json.dumps(COMMAND).encode().replace(old, name))
