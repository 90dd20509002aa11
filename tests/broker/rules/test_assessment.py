"""The deadline that a recovery shows for trouble that lies ahead."""

import pytest

from broker.model.inputs import Submission
from broker.model.link import Risk
from broker.model.plan import Plan
from broker.model.record import Record
from broker.rules.assessment import recovery_deadline
from broker.rules.fit import Trouble
from capbroker_schemas.commitment import State
from capbroker_schemas.trajectory import Trajectory

PHASES = [{"name": name, "profile": "video-4k", "duration_s": 100} for name in ("drive", "film", "report")]
TIMEOUT_S = 600


@pytest.mark.parametrize(
    ("now", "trouble_from", "counts_from"),
    [(1050, 1100, 1100), (1110, 1110, 1100), (1130, 1130, 1100), (1130, 1170, 1170)],
    ids=["on time", "late", "later still", "late for a drop at a fixed time"],
)
def test_a_late_workflow_does_not_move_its_deadline_while_another_risk_is_shown(now, trouble_from, counts_from):
    given = Submission.of(Trajectory(workflow_id="round", device={"ipv4": "10.0.0.1"}, phases=PHASES))
    record = Record("robot.job", "", "", given.written, given.terms, Plan.of(given.phases, 1000), 1000)
    record.state, record.started, record.at_risk = State.RECOVERING, True, Risk("report", 1020, "a clash")
    trouble = Trouble(given.phases[1], trouble_from, "a drop")
    assert recovery_deadline(record, trouble, now, TIMEOUT_S) == counts_from + TIMEOUT_S
