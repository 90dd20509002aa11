"""Real replicas under load, on a NATS cluster: the signals of `make chaos`, once each. Their times are not judged."""

import sys

import pytest

from broker.store.store_format import SCHEMA
from capbroker_runtime.store.leases import Leases
from capbroker_runtime.store.postgres import Postgres
from evaluation.chaos.replicated import Replicated
from evaluation.chaos.report import checks, replicated_faults, too_slow
from evaluation.chaos.run import Outcome, run
from evaluation.chaos.schedule import TRIALS, Fault, replicated_schedule
from evaluation.chaos.witness import Witness
from evaluation.rig.postgres_server import PostgresServer


@pytest.mark.skipif(sys.platform != "linux", reason="as make chaos")
@pytest.mark.timeout(900)
async def test_every_promise_holds_through_sigkill_sigstop_and_sigterm(tmp_path):
    struck = [("kill", "broker"), ("kill", "adapter"), ("pause", "broker"), ("restart", "broker")]
    outcome = await run(tmp_path, [Fault(kind, (victim,), 0, 0) for kind, victim in struck], 1, Replicated)
    assert outcome.failures == []
    assert all(TRIALS[each].title in replicated_faults(outcome.recoveries) for each in struck)
    assert "A former owner commits nothing" in checks({"replicated": outcome})


async def test_the_witness_sees_a_commit_that_passes_no_fence():
    row = "INSERT INTO outbox VALUES (?, '', '7')"
    async with PostgresServer() as postgres:
        await (witness := Witness(postgres.url())).install()
        assert await witness.trespasses() == ["no commit was seen at all"]
        owner, other = [Postgres(await witness.url_for(name), SCHEMA) for name in ("owner", "other")]
        for each in (owner, other):
            await each.open()
        await (leases := Leases(owner, ["7"], evenly=False)).join()
        await leases.take(["7"])
        await owner.write([(row, [(1,)])])
        assert await witness.trespasses() == []
        await other.write([(row, [(2,)])])
        assert await witness.trespasses() == ["other committed 1 rows of 7, while owner held it"]
        for each in (owner, other):
            await each.close()


def test_the_schedule_has_every_fault_and_a_call_past_its_limit_is_named():
    faults = replicated_schedule(1, short=True)
    assert {(each.kind, *each.victims) for each in faults} == TRIALS.keys()
    assert too_slow(Outcome([(each, 0.9) for each in faults])) == []
    assert too_slow(Outcome([(each, 4.9) for each in faults])) == [
        "Rolling restart of every Broker: a call took 4.90 s"
    ]
    assert len(too_slow(Outcome([(each, 5.1) for each in faults]))) == 3
