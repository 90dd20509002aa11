"""The planner against brute force, and its plans against the Broker's and the Network Agent's own rules."""

from fractions import Fraction
from itertools import accumulate, pairwise, product
from unittest.mock import patch

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from broker.rules.envelope_validator import EnvelopeValidator
from broker.rules.step import Components
from capbroker import Demand, NoPlan, plan
from capbroker.planner.search import Found, Mode, search
from capbroker_schemas.fields import moment
from tests.capbroker.planner.samples import NOW, demand, listing, outline, phase, planned
from tests.support.cell import Cell
from tests.support.desk import Desk
from tests.support.samples import PROFILES, iso

DOMAINS = ("default", "yard")
# The envelopes come from a seed, which does not shrink.
THOROUGH = settings(max_examples=150, deadline=None, derandomize=True, phases=[Phase.generate])
QUARTERS = st.integers(1, 24).map(lambda count: count / 4)
AWKWARD = st.floats(1e-9, 6) | st.integers(1, 60).map(lambda count: count / 10)


@st.composite
def problems(draw, seconds):
    random = draw(st.randoms(use_true_random=True))  # For the envelopes, where Hypothesis would mostly draw zeros.
    phases = []
    for index in range(random.randint(1, 4)):
        modes = {each: draw(seconds) for each in random.sample("abc", random.randint(1, 3))}
        phases.append(phase(f"p{index}", **modes) | {"domain": random.choice(DOMAINS)})
    limits = {
        "start_within_s": random.choice([0, 2.5, 10, 30]),
        "finish_within_s": random.choice([None, random.randint(4, 120) / 4]),
        "start_at": iso(NOW + random.choice([0, 1.25])),
        "min_confidence": random.choice([None, 0.8]),
        "prefer": random.choice(["quality", "soonest"]),
        "margin_s": random.choice([0, 0, 0.25]),
    }

    def support():
        return {"available": random.choice([0, *[1] * 6, 5]), "confidence": random.choice([0.5, 0.8, *[1] * 5])}

    envelopes = []
    for domain in DOMAINS:
        edges = accumulate(draw(st.lists(seconds, min_size=8, max_size=14)), initial=0)
        # Some segments leave a gap, and some overlap the next.
        spans = [(start, max(start, end + random.choice([-0.25, 1, *[0] * 8]))) for start, end in pairwise(edges)]
        segments = [(*span, {each: support() for each in "abc" if random.random() < 0.9}) for span in spans]
        envelopes.append(listing(*random.sample(segments, len(segments)), domain=domain))
    return Demand.model_validate(demand(*phases, **limits)), envelopes


def exact(time):
    return Fraction(round((time - moment(NOW)).total_seconds() * 10**6), 10**6)


def brute_force(wanted, envelopes, count=None, wider=0):
    """Each choice of modes for the first `count` phases that fits, with its first start, in exact arithmetic.

    A choice can first fit only at the earliest start, or where one of its phases begins at a segment's edge.
    """
    segments = {
        each.domain: sorted(((exact(s.start), exact(s.end), s.profiles) for s in each.segments), key=lambda s: s[0])
        for each in envelopes
    }
    edges = {time for each in segments.values() for start, end, _ in each for time in (start, end)}
    phases, margin, earliest = wanted.phases[:count], Fraction(wanted.margin_s) + wider, exact(wanted.start_at)
    rest = sum(Fraction(min(each.modes.values())) for each in wanted.phases[len(phases) :])

    def is_usable(domain, profile, time):
        listed = (each[profile] for start, end, each in segments[domain] if start <= time < end and profile in each)
        support = next(listed, None)
        return support and support.available > 0 and support.confidence >= (wanted.min_confidence or 0)

    barred = {
        (domain, profile): [time for time in {0, *edges} if not is_usable(domain, profile, time)]
        for domain in DOMAINS
        for profile in "abc"
    }

    def fits(domain, profile, start, end):
        start = max(start - margin, 0)
        return is_usable(domain, profile, start) and not any(start < t < end + margin for t in barred[domain, profile])

    for choices in product(*(range(len(each.modes)) for each in phases)):
        modes = [list(each.modes.items())[choice] for each, choice in zip(phases, choices, strict=True)]
        offsets = list(accumulate((Fraction(seconds) for _, seconds in modes), initial=0))
        latest = earliest + Fraction(wanted.start_within_s)
        if wanted.finish_within_s:
            latest = min(latest, earliest + Fraction(wanted.finish_within_s) - offsets[-1] - rest - wider)
        starts = {earliest, *(edge + margin - offset for edge in edges for offset in offsets)}
        for start in sorted(each for each in starts if earliest <= each <= latest):
            spans = zip(phases, modes, pairwise(offsets), strict=True)
            if all(fits(each.domain, mode[0], start + a, start + b) for each, mode, (a, b) in spans):
                yield Found(start, list(choices))
                break


def profiles_of(wanted, choices):
    return [list(each.modes)[choice] for each, choice in zip(wanted.phases, choices, strict=True)]


def assert_admitted(trajectory, envelopes):
    desk = Desk()
    desk.now, desk.components = NOW, Components(desk.components.settings, EnvelopeValidator())
    for envelope in envelopes:
        desk.components.envelopes.add(envelope, NOW)
    assert desk.send("submit", trajectory.model_dump(mode="json")) is None
    assert desk.state == "pending"


@THOROUGH
@given(problems(QUARTERS))
def test_it_finds_what_brute_force_finds(problem):
    wanted, envelopes = problem
    if found := list(brute_force(wanted, envelopes)):
        best = min(found) if wanted.prefer == "soonest" else found[0]
        trajectory = planned(wanted, envelopes)
        assert outline(trajectory) == (best.start, profiles_of(wanted, best.choices))
        assert_admitted(trajectory, envelopes)
        return
    with pytest.raises(NoPlan) as refusal:
        planned(wanted, envelopes)
    obstacle = refusal.value.obstacle
    fastest = sum(min(each.modes.values()) for each in wanted.phases)
    assert (obstacle.resource == "time") == (fastest > (wanted.finish_within_s or fastest))
    if obstacle.resource != "time":
        stuck = next(n for n in range(len(wanted.phases)) if not any(brute_force(wanted, envelopes, n + 1)))
        assert (obstacle.phase, obstacle.domain) == (f"p{stuck}", wanted.phases[stuck].domain)


@THOROUGH
@given(problems(AWKWARD))
def test_awkward_durations_cost_microseconds_and_never_the_admission(problem):
    wanted, envelopes = problem
    wanted = wanted.model_copy(update={"prefer": "quality"})
    with_room = next(brute_force(wanted, envelopes, wider=Fraction(1, 10**5)), None)
    try:
        trajectory = planned(wanted, envelopes)
    except NoPlan:
        assert with_room is None
        return
    assert_admitted(trajectory, envelopes)
    choices = [list(a.modes).index(b.profile) for a, b in zip(wanted.phases, trajectory.phases, strict=True)]
    assert with_room is None or (choices, exact(trajectory.start_at)) <= (with_room.choices, with_room.start)


TIMES = st.lists(st.integers(0, 120), min_size=8, max_size=40, unique=True).map(lambda e: sorted(e)[len(e) % 2 :])


@THOROUGH
@given(
    st.lists(st.lists(st.builds(Mode, st.integers(1, 15), TIMES), min_size=2, max_size=3), min_size=2, max_size=5),
    st.booleans(),
)
def test_coarse_sets_change_no_answer(phases, soonest):
    def suits(start, choices):
        for modes, choice in zip(phases, choices, strict=True):
            if sum(edge <= start for edge in modes[choice].starts) % 2 == 0:
                return False
            start += modes[choice].duration
        return True

    every = product(*(range(len(modes)) for modes in phases))
    found = [Found(start, list(choices)) for choices in every for start in range(30) if suits(start, choices)]
    best = min(found, key=lambda each: each if soonest else each[::-1], default=None)
    with patch("capbroker.planner.search.ROUNDS", (1, 2, 4, 8, 16, 200)):
        assert search(phases, [0, 30], soonest=soonest) == best


@settings(THOROUGH, max_examples=25)
@given(st.lists(st.tuples(AWKWARD, AWKWARD, st.sampled_from(PROFILES)), min_size=10, max_size=40), st.floats(0.1, 9))
def test_the_network_agent_books_each_plan_however_tightly_they_pack(jobs, drop_s):
    cell = Cell(capacity={"uplink_mbps": 44, "downlink_mbps": 9})
    cell.set_capacity(uplink_mbps=5, duration_s=drop_s)
    for number, (first_s, second_s, profile) in enumerate(jobs):
        phases = phase("a", **{profile: first_s}), phase("b", **{"video-4k": second_s})
        envelope = cell.envelope()
        trajectory = plan(demand(*phases, start_within_s=3600), envelope, now=moment(cell.now), lead_s=0)
        booked = ((each.duration_s, each.profile) for each in trajectory.phases)
        assert cell.do(number, "reserve", *booked, start_in=trajectory.start_at.timestamp() - cell.now).ok
