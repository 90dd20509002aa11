"""One commitment across domains, on the rules. The example loads in the hall, crosses the yard and docks."""

import pytest

from broker.model.inputs import Drift
from broker.rules.admission_controller import fingerprint
from capbroker import Trajectory
from capbroker_cli.output.wording import describe
from tests.support.desk import ID, Desk
from tests.support.handover import handover
from tests.support.samples import PROFILES, inspection

LOAD, CROSS, DOCK = handover()["phases"]
DETOUR = {"name": "cross", "profile": "video-sd", "duration_s": 400, "domain": "gate"}


class Site(Desk):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.envelopes = {domain: self.publish(domain=domain) for domain in ("hall", "yard", "gate")}
        self._seen = 0

    def told(self):
        """What the domains have been sent since the last call, such as "hall reserve load dock"."""
        news, self._seen = self.sent[self._seen :], len(self.sent)
        return [" ".join([to, each.action, *(slot.phase for slot in each.schedule)]) for to, each in news]

    def accept(self, *domains):
        for domain in domains:
            self.answer(domain=domain)

    def at(self, stage, **changes):
        """Bring the example to `committed` or into a phase, with every answer in."""
        self.send("submit", handover(**{"recovery": "ask"} | changes))
        self.accept("hall", "yard")
        for phase, answers in [("load", ["hall", "yard"]), ("cross", ["yard", "hall"]), ("dock", ["hall", "yard"])]:
            if stage == (self.commitment.phase or "committed"):
                break
            self.send("start") if phase == "load" else self.send("phase", {"phase": phase})
            self.accept(*answers)
        self.told()
        return self

    def expire(self, domain):
        self.publish(domain=domain, ttl_s=1)
        self.now += 1.01

    @property
    def enforced(self):
        commitment = self.commitment
        return commitment.domain, commitment.enforcement.status, commitment.enforcement.profile


@pytest.fixture
def site():
    return Site()


def test_each_domain_is_asked_for_its_own_phases_under_its_own_address(site):
    site.send("submit", handover())
    assert site.told() == ["hall reserve load dock", "yard reserve cross"]
    hall, yard = site.newest("hall"), site.newest("yard")
    assert (hall.device.address, yard.device.address) == ("10.45.0.2", "+491701234567")
    assert (hall.schedule[0].end, hall.schedule[1].start) == (yard.schedule[0].start, yard.schedule[0].end)
    assert [slot.domain for slot in site.commitment.schedule] == ["hall", "yard", "hall"]


def test_a_device_keeps_its_address_in_a_domain_until_a_phase_names_another(site):
    wait = {"name": "wait", "profile": "telemetry", "duration_s": 9, "domain": "yard"}
    site.at("cross", phases=[LOAD, CROSS, wait, DOCK | {"device": {"ipv4": "10.45.0.99"}}])
    site.send("phase", {"phase": "wait"})
    assert (site.newest("yard").device.address, site.newest("hall").device.address) == ("+491701234567", "10.45.0.99")


def test_phases_that_all_name_another_domain_leave_the_trajectorys_own_alone(site):
    site.send("submit", handover(domain="nowhere", phases=[CROSS]))
    site.accept("yard")
    assert (site.told(), site.state, site.commitment.domain) == (["yard reserve cross"], "committed", "yard")


def test_spelling_out_the_domain_and_the_device_changes_neither_fingerprint_nor_messages(site):
    plain = inspection()
    spelt = inspection(phases=[each | {"domain": "default", "device": plain["device"]} for each in plain["phases"]])
    assert fingerprint(Trajectory.model_validate(spelt)) == fingerprint(Trajectory.model_validate(plain))
    site.reach("recovering", spelt)
    assert {each.domain for event in site.events for each in (event.detail, *event.commitment.schedule)} == {None}


@pytest.mark.parametrize("change", [{"domain": "gate"}, {"device": {"ipv4": "10.0.0.1"}}, {"device": None}])
def test_another_domain_or_device_is_another_trajectory(site, change):
    site.at("committed")
    verdict = site.send("submit", handover(recovery="ask", phases=[LOAD, CROSS | change, DOCK]))
    assert verdict.error.code == "key_collision"


@pytest.mark.parametrize("order", [("hall", "yard"), ("yard", "hall")])
def test_admission_waits_for_every_domain(site, order):
    site.send("submit", handover())
    site.accept(order[0], order[0])
    assert (site.state, site.late_verdicts) == ("pending", [])
    site.accept(order[1])
    assert (site.state, site.late_verdicts[0].ok) == ("committed", True)


@pytest.mark.parametrize("hall_has_answered", [True, False])
def test_one_refusal_releases_all(site, hall_has_answered):
    site.send("submit", handover())
    site.accept(*["hall"] * hall_has_answered)
    site.told()
    site.refuse(domain="yard")
    assert (site.state, site.told()) == ("aborted", ["hall release", "yard release"])
    error = site.late_verdicts[0].error
    assert (error.code, site.commitment.reason) == ("network_refused", "the network of 'yard' refused: no room")


def test_silence_releases_all_and_each_release_is_sent_until_it_is_answered(site):
    site.send("submit", handover())
    site.accept("hall")
    site.told()
    site.wait(14.5)
    assert set(site.told()) == {"yard reserve cross"}
    site.wait(1)
    assert site.told() == ["hall release", "yard release"]
    assert site.commitment.reason == "the network of 'yard' did not answer the reservation in time"
    site.accept("hall")
    site.wait(2)
    assert set(site.told()) == {"yard release"}
    site.accept("yard")
    assert site.records[ID].due_at is None


def test_a_reservation_that_goes_missing_during_admission_is_made_again_first(site):
    site.send("submit", handover())
    site.accept("hall")
    site.now += 0.1
    site.apply(Drift(ID, "hall", "missing", site.now))
    site.accept("yard")
    assert site.state == "pending"
    site.accept("hall")
    assert site.state == "committed"


def test_a_domain_that_the_commitment_never_asked_has_no_say(site):
    site.at("load").report("lost", domain="gate")
    site.report("degraded", domain="yard", supportable={"load": []})
    assert (site.state, site.told()) == ("active", [])


@pytest.mark.parametrize(
    ("spoil", "phase", "code", "words"),
    [
        (lambda site: site.expire("yard"), CROSS, "stale_envelope", "domain 'yard' has no fresh envelope"),
        (lambda site: site.publish(PROFILES[:2], domain="yard"), CROSS, "not_supportable", "phase 'cross'"),
        (lambda site: site.publish(domain="yard", window_s=400), CROSS, "not_supportable", "runs past"),
        (lambda site: None, CROSS | {"domain": "moon"}, "unknown_domain", "'moon'"),
        (lambda site: None, CROSS | {"domain": "a.b"}, "invalid_request", "phases[1].domain"),
        (lambda site: None, CROSS | {"device": {}}, "invalid_request", "phases[1].device"),
    ],
)
def test_a_submission_that_one_domain_cannot_vouch_for_reaches_none(site, spoil, phase, code, words):
    spoil(site)
    error = site.send("submit", handover(phases=[LOAD, phase, DOCK])).error
    assert (error.code, words in error.message, site.told(), site.records) == (code, True, [], {})


def test_a_phase_is_held_against_its_own_domains_envelope_only(site):
    site.publish(["video-4k", "video-sd"], domain="hall")
    site.publish(["video-hd"], domain="yard", ttl_s=2000)
    assert site.at("load").state == "active"
    assert (site.newest("hall").not_after - site.newest("yard").not_after).total_seconds() == pytest.approx(1600, 1e-3)


@pytest.mark.parametrize("domain", ["hall", "yard"])
def test_the_named_envelope_may_be_that_of_any_of_its_domains(site, domain):
    too_poor = site.publish(["telemetry"], domain=domain)
    site.publish(domain=domain)
    assert site.send("submit", handover(envelope_id=too_poor)).error.code == "not_supportable"
    assert site.send("submit", handover(envelope_id=site.envelopes["gate"])).error.code == "stale_envelope"
    site.at("load" if domain == "hall" else "cross", envelope_id=site.envelopes[domain])
    assert site.commitment.envelope_id == site.envelopes[domain]


@pytest.mark.parametrize(
    ("verb", "body"), [("phase", {"phase": "cross"}), ("adapt", {"choices": {"cross": "video-sd"}})]
)
def test_a_stale_domain_stops_what_asks_something_of_it_and_changes_nothing(site, verb, body):
    site.at("load").expire("yard")
    before = site.commitment
    assert (site.send(verb, body).error.code, site.commitment, site.told()) == ("stale_envelope", before, [])


@pytest.mark.parametrize(
    ("stage", "verb", "body"),
    [
        ("committed", "start", None),
        ("load", "adapt", {"choices": {"load": "video-hd"}}),
        ("load", "adapt", {"phases": [LOAD | {"duration_s": 999}, CROSS, DOCK]}),
    ],
)
def test_a_stale_domain_ahead_stops_nothing_here_and_hears_of_its_new_time_later(site, stage, verb, body):
    site.at(stage).expire("yard")
    site.send(verb, body)
    site.accept("hall")
    assert ([each.split()[0] for each in site.told()], site.state, site.enforced[1]) == (["hall"], "active", "applied")
    site.publish(domain="yard")
    assert site.told() == ["yard reserve cross"]


def test_a_stale_domain_can_be_left(site):
    site.at("cross").expire("yard")
    assert site.send("phase", {"phase": "dock"}).ok
    site.accept("hall")
    assert site.told() == ["hall switch dock", "yard release"]


def test_only_the_stale_domain_waits_for_its_envelope(site):
    site.publish(domain="yard", ttl_s=0.5)
    site.send("submit", handover())
    site.told()
    site.wait(1.5)
    assert site.told() == ["hall reserve load dock"]
    site.publish(domain="yard")
    assert site.told() == ["yard reserve cross"]


def test_start_activates_the_first_domain_and_moves_the_bookings_ahead(site):
    planned = site.at("committed").newest("yard").schedule[0].start
    site.wait(40)
    site.send("start")
    assert site.told() == ["hall activate load dock", "yard reserve cross"]
    assert ((site.newest("yard").schedule[0].start - planned).total_seconds(), site.newest("yard").phase) == (40, None)


def test_the_next_domain_applies_before_the_last_lets_go_there_and_back(site):
    site.at("load").send("phase", {"phase": "cross"})
    site.wait(2.5)
    assert set(site.told()) == {"yard switch cross"}
    site.accept("yard")
    assert site.told() == ["hall reserve dock"]
    site.accept("hall")

    site.send("phase", {"phase": "dock"})
    assert site.told() == ["hall switch dock"]
    site.accept("hall")
    assert site.told() == ["yard release"]
    site.accept("yard")
    site.send("done")
    assert (site.told(), site.newest("yard").device.address) == (["hall release"], "+491701234567")


def test_enforcement_and_envelope_id_follow_the_current_phase(site):
    site.at("load")
    assert (site.enforced, site.commitment.envelope_id) == (("hall", "applied", "video-4k"), site.envelopes["hall"])
    site.send("phase", {"phase": "cross"})
    assert (site.enforced, site.commitment.envelope_id) == (("yard", "pending", None), site.envelopes["yard"])
    site.accept("yard", "hall")
    assert site.enforced == ("yard", "applied", "video-hd")
    assert [describe(event) for event in site.events[-3:]] == [
        "enters cross on video-hd in yard",
        "network: video-hd applied in yard",
        "network: reserved in hall",
    ]


def test_a_refused_handover_keeps_the_last_flow_through_the_recovery(site):
    site.at("load").send("phase", {"phase": "cross"})
    site.refuse(domain="yard")
    assert (site.state, site.last("cap_change").detail.options) == ("recovering", {"cross": ["video-sd"]})
    site.send("adapt", {"choices": {"cross": "video-sd"}})
    assert site.told() == ["yard switch cross"] * 2
    site.accept("yard")
    assert (site.told(), site.state) == (["hall reserve dock"], "active")


def test_an_end_during_a_handover_releases_both_at_once(site):
    site.at("load").send("phase", {"phase": "cross"})
    site.send("abort")
    assert site.told() == ["yard switch cross", "hall release", "yard release"]


def test_a_return_before_the_handover_is_through_lets_neither_go_early(site):
    site.at("load").send("phase", {"phase": "cross"})
    site.send("phase", {"phase": "dock"})
    site.accept("yard")
    assert site.told() == ["yard switch cross", "hall switch dock"]
    site.accept("hall")
    assert (site.told(), site.enforced) == (["yard release"], ("hall", "applied", "video-sd"))


@pytest.mark.parametrize("answers", [[], ["yard"], ["yard", "hall"]])
@pytest.mark.parametrize("kind", ["lost", "degraded"])
def test_losing_the_flow_that_was_left_behind_is_no_loss(site, answers, kind):
    site.at("load", phases=[LOAD, CROSS, LOAD | {"name": "dock"}])
    left = site.newest("hall").policy_revision
    site.send("phase", {"phase": "cross"})
    site.accept(*answers)
    site.report(kind, domain="hall", policy_revision=left)
    assert (site.state, site.last("cap_change").detail.options) == ("active", {})


@pytest.mark.parametrize(
    "blow",
    [
        lambda site: site.report("degraded", domain="yard"),
        lambda site: site.report("lost", domain="yard"),
        lambda site: site.report("degraded", domain="yard", supportable={"cross": ["video-sd"]}),
        lambda site: site.publish(PROFILES[:2], domain="yard"),
    ],
)
def test_a_change_in_a_domain_ahead_starts_the_recovery_now(site, blow):
    blow(site.at("load"))
    detail = site.last("cap_change").detail
    assert (site.state, detail.domain, detail.options) == ("recovering", "yard", {"cross": ["video-sd"]})
    assert site.enforced == ("hall", "applied", "video-4k")
    site.send("adapt", {"choices": {"cross": "video-sd"}})
    site.accept("yard")
    assert site.state == "recovering"
    site.accept("hall")
    assert (site.state, site.newest("yard").action, site.late_verdicts[-1].ok) == ("active", "reserve", True)


def test_a_change_before_start_is_held_and_keeps_nothing_from_the_first_phase(site):
    site.at("committed").report("degraded", domain="yard")
    site.send("start")
    assert (site.state, site.told()) == ("recovering", ["hall activate load dock", "yard reserve cross"])


def test_a_slower_mode_moves_the_booking_in_the_next_domain(site):
    planned = site.at("load", recovery="auto").newest("yard").schedule[0].start
    site.report("degraded", domain="hall")
    assert site.told() == ["hall switch load dock", "yard reserve cross"]
    assert (site.newest("yard").schedule[0].start - planned).total_seconds() == 60
    site.accept("hall", "yard")
    assert site.story[-3:] == ["cap_change", "adapt", "recover_ack"]


def test_a_mode_of_the_same_length_troubles_no_other_domain(site):
    site.at("load").report("degraded", domain="hall")
    site.send("adapt", {"choices": {"load": "video-sd"}})
    site.accept("hall")
    assert (site.told(), site.state) == (["hall switch load dock"], "active")


def test_a_mode_that_pushes_a_phase_past_its_domains_envelope_is_taken_only_to_get_out_of_trouble(site):
    site.publish(domain="yard", window_s=450)
    assert site.at("load").send("adapt", {"choices": {"load": "video-hd"}}).error.code == "not_supportable"
    site.report("degraded", domain="hall")
    site.send("adapt", {"choices": {"load": "video-hd"}})
    site.accept("hall", "yard")
    assert (site.enforced, site.commitment.at_risk.phase) == (("hall", "applied", "video-hd"), "cross")


@pytest.mark.parametrize(
    ("supportable", "cross", "at_risk"), [(["video-sd"], "video-sd", False), ([], "video-hd", True)]
)
def test_a_refused_shift_steps_down_there_or_else_is_at_risk(site, supportable, cross, at_risk):
    site.at("load", recovery="auto").report("degraded", domain="hall")
    site.accept("hall")
    site.refuse(domain="yard", supportable={"cross": supportable})
    site.accept("yard", "hall")
    assert (site.state, [slot.profile for slot in site.commitment.schedule]) == (
        "active",
        ["video-hd", cross, "video-sd"],
    )
    assert bool(site.commitment.at_risk) == at_risk


def test_a_recovery_fails_only_once_its_trouble_has_come_and_lasted_and_then_releases_all(site):
    site.at("load", recovery="auto").report("lost", domain="yard", supportable={"cross": []})
    site.accept("yard")
    site.wait(120)
    assert (site.state, site.commitment.at_risk.phase) == ("active", "cross")
    site.send("phase", {"phase": "cross"})
    site.wait(29.9)
    assert site.state == "recovering"
    site.wait(0.2)
    assert (site.story[-1], site.told()[-2:]) == ("recover_fail", ["hall release", "yard release"])


def test_a_domain_that_refuses_the_return_is_released_so_that_it_keeps_no_flow(site):
    site.at("load").send("phase", {"phase": "cross"})
    site.accept("yard")
    site.refuse(domain="hall", supportable={"dock": []})
    assert site.told() == ["yard switch cross", "hall reserve dock", "hall release"]


def test_good_news_from_one_domain_lifts_nothing_in_another(site):
    site.at("load").report("degraded", domain="yard")
    site.report("restored", domain="hall")
    assert (site.state, site.told()) == ("recovering", [])
    site.report("restored", domain="yard")
    assert site.state == "active"


def test_good_news_is_taken_while_another_domain_is_stale(site):
    site.at("load", recovery="auto").publish(PROFILES[:3], domain="hall")
    site.accept("hall", "yard")
    site.expire("yard")
    site.publish(domain="hall")
    site.accept("hall")
    assert site.enforced == ("hall", "applied", "video-4k")


def test_new_phases_book_the_new_domain_first_and_release_the_dropped_one_last(site):
    site.at("load").send("adapt", {"phases": [LOAD, DETOUR, DOCK]})
    assert site.told() == ["gate reserve cross"]
    site.accept("gate")
    assert site.told() == ["hall switch load dock"]
    site.accept("hall")
    assert (site.state, site.told()) == ("active", ["yard release"])
    assert [slot.domain for slot in site.commitment.schedule] == ["hall", "gate", "hall"]


@pytest.mark.parametrize("fail", [lambda site: site.refuse(domain="gate"), lambda site: site.wait(30)])
def test_the_old_route_goes_on_if_the_new_domain_does_not_accept(site, fail):
    before = site.at("load").commitment
    site.send("adapt", {"phases": [LOAD, DETOUR, DOCK]})
    fail(site)
    assert site.told()[-3:] == ["hall switch load dock", "yard reserve cross", "gate release"]
    assert (site.state, site.commitment.schedule) == ("active", before.schedule)
    assert "'gate'" in site.late_verdicts[-1].error.message


def test_a_workflow_can_route_around_a_domain_that_is_gone_and_take_it_up_again(site):
    site.at("load").report("lost", domain="yard", supportable={"cross": []})
    site.expire("yard")
    site.send("adapt", {"phases": [LOAD, DETOUR, DOCK]})
    site.accept("gate", "hall")
    assert (site.state, site.told()[-1]) == ("active", "yard release")
    released = site.newest("yard").policy_revision
    latest = site.publish(domain="yard")
    site.send("adapt", {"phases": [LOAD, CROSS, DOCK]})
    assert (site.told(), site.newest("yard").policy_revision > released) == (["yard reserve cross"], True)
    site.accept("yard", "hall")
    assert site.send("phase", {"phase": "cross"}).commitment.envelope_id == latest


def test_moving_the_current_phase_to_another_domain_is_a_handover(site):
    site.reach("active").told()
    site.send("adapt", {"phases": [DETOUR | {"name": "inspect"}]})
    assert (site.told(), site.commitment.domain) == (["gate switch inspect"], "default")
    site.accept("gate")
    assert (site.told(), site.enforced) == (["default release"], ("gate", "applied", "video-sd"))


def test_a_refused_adapt_that_names_an_unknown_domain_leaves_no_trace(site):
    before = site.reach("active").records[ID]
    assert site.send("adapt", {"phases": [DETOUR, DOCK | {"domain": "moon"}]}).error.code == "unknown_domain"
    assert site.records[ID] == before
