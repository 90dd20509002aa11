"""Bookings and capacity come back from the store as they went in, also where an earlier release has written them."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import to_builtins

from capbroker_runtime import clock
from capbroker_runtime.errors import Deposed
from capbroker_runtime.store.database import Schema
from capbroker_runtime.store.engines import database_at
from capbroker_schemas import flow as contract
from na_adapter.drivers.holdings import Holdings
from na_adapter.rules import flow
from na_adapter.rules.booking import Answer, Booking, Stage
from na_adapter.rules.capacity import UNIT, Capacity, Change
from na_adapter.rules.session import Session
from na_adapter.store.booking_repository import BookingRepository
from na_adapter.store.store_format import SCHEMA, read_changes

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
    columns = "domain, commitment_id, ended_at, policy_revision, profile, booking"
    await database.write([(f"INSERT INTO bookings ({columns}) VALUES (?, ?, ?, ?, ?, ?)", [row])])
    await repository.migrate()
    [[booking]] = [page async for page in repository.live()]
    booking.compact()
    assert Holdings.of(booking.session).in_force.id == "42"
    await database.write([repository.save([booking], now=0)])
    [again] = await repository.find(["robot.job", "robot.other"])
    await database.close()

    read = json.loads(json.dumps(to_builtins(again)))
    for resource in read["session"]["state"]["holdings"]["resources"]:
        assert (resource.pop("watch_until"), resource.pop("is_stray")) == (0, False)
        assert (resource.pop("knows_others"), resource.pop("may_be_extended")) == (True, False)
    assert read["session"]["state"]["holdings"].pop("vanished_at") == 0
    # That token was only ever drawn ahead of its use. A resource has its own.
    session = without(FORMAT_1["session"], "token")
    # An answer takes what is in force from the session. Offers and refusals are worked out anew, and are not booked.
    answer = without(FORMAT_1["answer"], "profile", "confirmed")
    assert read == without(FORMAT_1, "granted", "refused") | {"session": session, "answer": answer}


@pytest.mark.both_engines
async def test_a_migration_that_is_cut_short_goes_on_and_finds_every_later_booking(bare, monkeypatch):
    old = database_at(bare.store("adapter"), Schema(SCHEMA.owner, SCHEMA.application_id, SCHEMA.migrations[:3]))
    await old.open()
    now, rows = clock.now(), []
    for number in range(450):
        start = now + 1000 * (number % 3)
        booking = Booking(Session(f"robot.{number:03}"), schedule=(Stage("p", "video-sd", start, start + 9, {}),))
        rows.append(("default", booking.commitment_id, None, 1, None, json.dumps(to_builtins(booking))))
    await old.write([("INSERT INTO bookings VALUES (?, ?, ?, ?, ?, ?)", rows)])
    await old.close()

    database = database_at(bare.store("adapter"), SCHEMA)
    await database.open()
    repository, write = BookingRepository(database, "default"), database.write

    async def write_and_die(statements):
        await write(statements)
        raise Deposed("killed")

    with monkeypatch.context() as patches:
        patches.setattr(database, "write", write_and_die)
        with pytest.raises(Deposed):
            await repository.migrate()
    await repository.migrate()
    near = [each.commitment_id async for page in repository.live() for each in page]
    later, after = [], (0.0, "")
    while page := await repository.ahead(after, 70):
        later += [booking.commitment_id for _, booking in page]
        after = page[-1][0], later[-1]
    await database.close()
    assert near + later == [f"robot.{number:03}" for first in range(3) for number in range(first, 450, 3)]


@pytest.mark.both_engines
async def test_a_plain_release_leaves_two_numbers_and_any_other_end_its_whole_booking(bare):
    def ended(key, answer=None, **session):
        numbers = {"accepted_revision": 9, "started_at": 1.5, "serial": 12}
        return Booking(Session(f"robot.{key}", **session), 9, answer or Answer(9, ok=True), **numbers)

    others = [ended("refused", Answer(9, False, "refused", "full")), ended("stray", state={"class": 5})]
    database = database_at(bare.store("adapter"), SCHEMA)
    await database.open()
    repository = BookingRepository(database, "default")
    await database.write([repository.save([ended("plain", device=flow.Device("10.0.0.1")), *others], now=5)])
    [(text,)] = await database.read("SELECT booking FROM bookings WHERE commitment_id = 'robot.plain'")
    found = await repository.find(["robot.plain", "robot.refused", "robot.stray"])
    await database.close()
    assert (text, found) == ("[12,1.5]", [ended("plain"), *others])


def without(fields, *names):
    return {name: value for name, value in fields.items() if name not in names}


def amount_at(steps, time):
    return [amount for since, amount in steps if since <= time][-1]


def as_released(steps, amount, start, end):
    """What a request made of the steps in formats 1 and 2."""
    after = [] if end is None else [(end, amount_at(steps, end)), *(each for each in steps if each[0] > end)]
    return [*(each for each in steps if each[0] < start), (start, amount), *after]


def capacity_of(steps):
    return Capacity({"uplink_mbps": 100}, read_changes(json.dumps({"uplink_mbps": steps, "gone": [(0, None)]})))


def amounts(capacity, times):
    return [capacity.at("uplink_mbps", time) / UNIT for time in times]


REQUESTS = st.lists(st.tuples(st.sampled_from([0, 20, 50, 150]), st.integers(1, 20), st.none() | st.integers(1, 8)))


@given(REQUESTS, st.integers(1, 20))
@settings(deadline=None)
def test_old_steps_give_the_same_capacity_and_no_later_change_erases_a_drop_ahead(requests, now):
    steps = [(0, None)]
    for amount, start, length in requests:
        steps = as_released(steps, amount, start, length and start + length)
    times = range(now, 32)
    before = [100 if (amount := amount_at(steps, time)) is None else amount for time in times]
    capacity = capacity_of(steps)
    assert amounts(capacity, times) == before
    assert amounts(Capacity(capacity.configured, capacity.announced(now)), times) == before

    after = amounts(capacity.with_change(Change("f00", {"uplink_mbps": 999}, now), now), times)
    assert after[0] == 999
    for index, time in enumerate(times[1:], 1):
        if before[index] < before[index - 1] and amount_at(steps, time) is not None:
            assert after[index] == before[index]


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ([(0, None), (3600, 0), (5400, None)], [80, 0, 80, 80]),
        ([(0, None), (100, 50), (3600, 0), (5400, 50)], [80, 0, 80, 80]),
        ([(100, 50), (3600, 0), (5400, 50), (7000, 20)], [80, 0, 80, 20]),
        ([(100, 0), (200, 50), (3600, 0)], [80, 0, 0, 0]),
    ],
)
def test_a_change_with_no_end_replaces_what_old_steps_have_now_and_leaves_their_outage(steps, expected):
    capacity = capacity_of(steps).with_change(Change("f00", {"uplink_mbps": 80}, 300), 300)
    assert amounts(capacity, [300, 4000, 6000, 8000]) == expected
