"""Properties of decoding, the fingerprint and the ledger. Hypothesis is seeded, so a run is the same each time."""

import json
from itertools import pairwise
from unittest.mock import patch

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from broker.door import intake
from broker.model.inputs import Command, Malformed
from broker.rules.admission_controller import fingerprint
from capbroker import CapChange, Code, Envelope, PolicyCommand, Refusal, Result, Trajectory
from capbroker_schemas.capacity import CapacityChange
from capbroker_schemas.commands import BODIES
from capbroker_schemas.decoding import decode
from capbroker_schemas.network import ReservationPage
from na_adapter.rules.capacity import UNIT
from na_adapter.rules.timeline import Timeline
from tests.support.cell import Cell
from tests.support.desk import Desk
from tests.support.samples import PROFILES, envelope, inspection, iso

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=HealthCheck)

scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=9) | st.sampled_from(PROFILES)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=5,
)


@st.composite
def damaged(draw, value):
    """A valid message with one part, at any depth, replaced by anything."""
    if not isinstance(value, dict | list) or not value or draw(st.integers(0, 9)) == 0:
        return draw(values)
    key = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
    copy = value.copy()
    copy[key] = draw(damaged(value[key]))
    return copy


SAMPLES = [
    (Envelope, envelope(now=1e9)),
    (PolicyCommand, json.loads(Desk().reach("active").policies[-1].encode())),
    (Result, {"policy_revision": 1, "ok": False, "code": "refused", "reason": "", "supportable": {"a": ["b"]}}),
    (CapChange, {"kind": "lost", "policy_revision": 1, "profile": "a", "supportable": {"a": ["b"]}}),
    (CapacityChange, {"uplink_mbps": 1, "start_at": iso(1e9), "duration_s": 1}),
    (ReservationPage, {"reservations": [{"commitment_id": "a.b", "policy_revision": 1, "status": "applied"}]}),
]


@seeded
@given(st.one_of(*(st.tuples(st.just(model), damaged(sample)) for model, sample in SAMPLES)))
def test_a_damaged_message_is_refused_or_survives_a_round_trip(case):
    model, message = case
    try:
        decoded = decode(model, json.dumps(message).encode())
    except Refusal as refusal:
        outcome = refusal.code in (Code.INVALID_REQUEST, Code.TOO_LARGE) and refusal.message.isprintable()
    else:
        outcome = decode(model, decoded.encode()) == decoded
    assert outcome


@seeded
@given(
    st.sampled_from([*BODIES, "", "x.y"]),
    st.binary(max_size=40),
    st.dictionaries(st.sampled_from(["Request-Id", "traceparent"]), st.text()),
)
def test_any_bytes_under_a_commitments_subject_become_an_input(verb, body, headers):
    assert isinstance(intake.read(f"qos.cmd.robot.job.{verb}", headers, body), Command | Malformed)


@seeded
@given(damaged(inspection(priority=1, start_at=iso(1_900_000_100), min_confidence=0.5)))
def test_a_damaged_trajectory_is_admitted_or_refused_and_never_breaks_the_rules(trajectory):
    desk = Desk()
    verdict = desk.send("submit", trajectory)
    assert desk.state == "pending" if verdict is None else verdict.error.code is not Code.UNAVAILABLE


durations = st.sampled_from([1, 2, 2.5])
phases = st.lists(
    st.tuples(
        st.lists(st.sampled_from(PROFILES[:3]), min_size=1, unique=True), st.lists(durations, min_size=3, max_size=3)
    ),
    min_size=1,
    max_size=2,
)
meanings = st.tuples(
    phases.map(lambda each: [list(zip(profiles, seconds, strict=False)) for profiles, seconds in each]),
    st.integers(0, 1),
    st.sampled_from(["ask", "auto"]),
    st.sampled_from([None, 0, 3600]),
)


def spell(meaning, random):
    """One of the many ways to write a trajectory."""
    modes, priority, recovery, start = meaning

    def shuffled(fields, **defaults):
        kept = [item for item in fields.items() if item not in defaults.items() or random.random() < 0.5]
        return dict(random.sample(kept, len(kept)))

    written = []
    for index, ((profile, seconds), *lower) in enumerate(modes):
        fallbacks = [shuffled({"profile": each, "duration_s": its}, duration_s=seconds) for each, its in lower]
        phase = {"name": f"p{index}", "profile": profile, "duration_s": random.choice([seconds, float(seconds)])}
        written.append(shuffled(phase | {"fallbacks": fallbacks}, fallbacks=[]))
    offset = random.randint(0, 9)
    start_at = None if start is None else f"2030-01-01T{10 + start // 3600 + offset}:00:00+0{offset}:00"
    fields = inspection(phases=written, priority=priority, recovery=recovery, start_at=start_at, domain="default")
    fields |= {"envelope_id": str(random.random())}
    fields = shuffled(fields, priority=0, recovery="ask", start_at=None, domain="default")
    return decode(Trajectory, json.dumps(fields, indent=random.choice([None, 2])).encode())


@seeded
@given(meanings, meanings, st.integers(0, 4), st.randoms(use_true_random=False))
def test_fingerprints_are_equal_exactly_where_meanings_are(first, other, part, random):
    second = tuple(other[index] if index == part else each for index, each in enumerate(first))
    assert (fingerprint(spell(first, random)) == fingerprint(spell(second, random))) == (first == second)


def test_the_fingerprint_is_part_of_the_stores_format():
    assert fingerprint(Trajectory.model_validate(inspection())) == "260d39373979d47dbd4479d6fb43202f"


spans = st.tuples(st.integers(0, 60), st.integers(0, 20), st.integers(1, 9))


@seeded
@given(st.lists(spans | st.integers(0, 99), max_size=80))
def test_the_timeline_agrees_with_adding_everything_up(operations):
    timeline, booked = Timeline(), []
    with patch("na_adapter.rules.timeline._BLOCK", 4):  # So that blocks split and empty all the time.
        for operation in operations:
            if isinstance(operation, tuple):
                booked.append(operation)
                (start, length, amount) = operation
            elif booked:
                start, length, amount = booked.pop(operation % len(booked))
                amount = -amount
            else:
                continue
            timeline.add(start, start + length, amount)
            levels = [sum(each for since, long, each in booked if since <= at < since + long) for at in range(99)]
            for since, until in [(0, 99), (start, start + length), (length, start + length + 1)]:
                assert timeline.peak(since, until) == max(levels[since : max(until, since + 1)])


schedules = st.lists(st.tuples(st.integers(1, 12), st.sampled_from(PROFILES)), min_size=1, max_size=3)
commands = st.tuples(
    st.sampled_from("abcdef"), st.sampled_from(["reserve", "reserve", "release"]), st.integers(0, 20), schedules
)
drops = st.tuples(st.sampled_from([0, 12, 45, 100]), st.integers(0, 30), st.integers(1, 20))


@seeded
@given(st.lists(commands | drops, max_size=25))
def test_the_ledger_admits_exactly_what_fits_second_by_second(operations):
    cell, capacity, held = Cell(), [100] * 60, {}

    def by_second(pieces):
        return [
            sum(
                cell.settings.profiles[p]["uplink_mbps"]
                for p, start, end in pieces
                if p and start <= cell.now + at < end
            )
            for at in range(60)
        ]

    for operation in operations:
        if len(operation) == 3:
            amount, start, length = operation
            capacity[start : start + length] = [amount] * length
            untouched = all(sum(each) <= limit for limit, *each in zip(capacity, *held.values(), strict=True))
            cell.news()
            cell.set_capacity(uplink_mbps=amount, start_at=iso(cell.now + start), duration_s=length)
            assert not untouched or {kind for kind, _ in cell.news().values()} <= {"restored"}
            assert untouched == all(booking.risk is None for booking in cell.agent.bookings.values())
        else:
            key, action, start, schedule = operation
            bounds = [cell.now + start + sum(seconds for seconds, _ in schedule[:n]) for n in range(len(schedule) + 1)]
            pieces = [(profile, *times) for (_, profile), times in zip(schedule, pairwise(bounds), strict=True)]
            wanted = held | {key: by_second(pieces if action == "reserve" else [])}
            # Where a drop has overbooked the domain, a booking may keep what it has, and add nothing.
            adds = [new > old for new, old in zip(wanted[key], held.get(key, [0] * 60), strict=True)]
            levels = zip(adds, capacity, *wanted.values(), strict=True)
            fits = all(sum(each) <= limit for is_more, limit, *each in levels if is_more)
            assert cell.do(key, action, *schedule, start_in=start).ok == fits
            held = wanted if fits else held
        for at, (limit, *each) in enumerate(zip(capacity, *held.values(), strict=True)):
            assert cell.agent.ledger.free("uplink_mbps", cell.now + at, cell.now + at + 1) / UNIT == limit - sum(each)
