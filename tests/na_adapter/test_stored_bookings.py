"""A booking comes back from the store as it went in, also one that an earlier release has written."""

import json

import pytest
from msgspec import to_builtins

from capbroker_runtime.store.engines import database_at
from capbroker_schemas import flow as contract
from na_adapter.drivers.holdings import Holdings
from na_adapter.rules import flow
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.store_format import SCHEMA

# With every field set, as the release that wrote format 1 spells it.
FORMAT_1 = json.loads("""
{"session": {"commitment_id": "robot.job", "device": {"ipv4": "10.0.0.1", "ipv6": "2001:db8::1", "phone_number":
"+491701234567", "ports": [1], "public_ipv4": "192.0.2.1", "public_port": 2, "supi": "imsi-1", "dnn": "internet",
"ip_domain": "hall", "slice": {"sst": 1, "sd": "00000a"}}, "server": {"ipv4": "192.0.2.0/24", "ipv6": "2001:db8::2",
"ports": [3], "protocol": "udp"}, "trace_id": "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "token": "b", "is_open": true,
"profile": "video-sd", "confirmed": false, "state": {"holdings": {"resources": [{"token": "cb-a", "qos":
["video-4k", ["video-sd"]], "asked_at": 1.0, "id": "42", "status": "confirmed", "reason": "", "shortfall":
["video-sd"], "may_land": true, "search_until": null, "is_reported": false, "not_ours": [], "changing_to": null,
"change_failed": false, "is_doomed": false, "no_delete_before": 0.0, "owner": null, "is_reassigned": false,
"expires_at": null, "extend_at": null}], "applied": ["video-4k", ["video-sd"]], "told": ["video-sd"], "loss": null,
"missing_since": null, "postponed": ["video-hd", 9.0]}}}, "revision": 8, "answer": {"policy_revision": 8, "ok":
false, "code": "refused", "reason": "full", "profile": "video-sd", "confirmed": false, "supportable": {"report":
[]}}, "accepted_revision": 7, "priority": 3, "booked_at": 1.5, "started": true, "schedule": [{"phase": "film",
"profile": "video-4k", "start": 1.0, "end": 61.0, "modes": {"video-4k": 60.0, "video-sd": 90.0}}], "granted":
[["video-sd", 1.0, 91.0]], "overrun_s": 2.5, "told": {"film": ["video-sd"]}, "refused": [{"phase": "report",
"profile": "video-hd", "start": 61.0, "end": 71.0, "modes": {"video-hd": 10.0}}], "doubts": {"video-4k": null,
"video-hd": 99.0}, "lost_at": 4.5}
""")


@pytest.mark.parametrize("name", ["Device", "Server", "Slice"])
def test_a_session_keeps_each_field_of_the_contracts_flow(name):
    assert getattr(flow, name).__struct_fields__ == tuple(getattr(contract, name).model_fields)


@pytest.mark.both_engines
async def test_a_booking_of_format_1_is_read_and_written_again_whole(bare):
    database = database_at(bare.store("adapter"), SCHEMA)
    await database.open()
    repository = BookingRepository(database, "default")
    row = "default", "robot.job", None, 7, "video-sd", json.dumps(FORMAT_1)
    await database.write([("INSERT INTO bookings VALUES (?, ?, ?, ?, ?, ?)", [row])])
    [[booking]] = [page async for page in repository.live()]
    booking.compact()
    assert Holdings.of(booking.session).in_force.id == "42"
    await database.write([repository.save([booking], now=0)])
    [again] = await repository.find(["robot.job", "robot.other"])
    await database.close()

    read = json.loads(json.dumps(to_builtins(again)))
    for resource in read["session"]["state"]["holdings"]["resources"]:
        assert (resource.pop("watch_until"), resource.pop("is_stray")) == (0, False)
    # That token was only ever drawn ahead of its use. A resource has its own.
    assert read == FORMAT_1 | {"session": {key: value for key, value in FORMAT_1["session"].items() if key != "token"}}
