"""The database alone decides who may commit, whatever a process believes."""

import asyncio

import asyncpg
import pytest

from broker.store.store_format import SCHEMA
from capbroker_runtime.errors import Deposed
from capbroker_runtime.store.leases import Leases
from capbroker_runtime.store.postgres import Postgres
from tests.support.postgres import fetch
from tests.support.samples import filming
from tests.support.waiting import eventually
from tests.system.replicas.fleet import in_every_partition, partitions_of

EXPIRE = "UPDATE capbroker_broker.members SET until = clock_timestamp()"


@pytest.fixture
async def store(postgres_url):
    database = Postgres(postgres_url, SCHEMA)
    await database.open()
    yield database
    await database.close()


async def member(store):
    leases = Leases(store, ["a", "b"], evenly=False)
    await leases.join()
    return leases


def note(tenure, text):
    return tenure.database.write([("INSERT INTO positions VALUES (?, 0, 0)", [(text,)])])


async def notes(store):
    return {row[0] for row in await store.read("SELECT reader FROM positions")}


async def test_a_lease_has_one_holder_however_many_reach_for_it(store):
    rivals = [await member(store) for _ in range(4)]
    tenures = await asyncio.gather(*(each.take(["a", "b"]) for each in rivals))
    assert sorted(name for tenure in tenures if tenure for name in tenure.names) == ["a", "b"]


@pytest.mark.parametrize("loss", ["lapsed", "taken", "taken in part", "released", "taken anew"])
async def test_a_former_owner_commits_nothing(store, postgres_url, loss):
    old = await member(store)
    tenure = await old.take(["a", "b"])
    await note(tenure, "in time")
    if loss == "released":
        await old.release(["b"])
    elif loss == "taken anew":
        await note(await old.take(["a"]), "new")
    else:
        await fetch(postgres_url, EXPIRE)
        if loss != "lapsed":
            await note(await (await member(store)).take(["a", "b"] if loss == "taken" else ["a"]), "new")
    with pytest.raises(Deposed):
        await note(tenure, "late")
    assert await notes(store) - {"new"} == {"in time"}


async def test_a_successor_begins_only_after_the_last_commit_before_it(store, postgres_url):
    tenure = await (await member(store)).take(["a"])
    blocker = await asyncpg.connect(postgres_url)
    await blocker.execute("BEGIN; LOCK capbroker_broker.positions")
    commit = asyncio.create_task(note(tenure, "past the fence"))
    await eventually(
        lambda: blocker.fetchval(
            "SELECT count(*) FROM pg_locks WHERE NOT granted AND database ="
            " (SELECT oid FROM pg_database WHERE datname = current_database())"
        )
    )
    await fetch(postgres_url, EXPIRE)
    successor = await member(store)
    assert await successor.take(["a"]) is None
    await blocker.close()
    await commit
    assert await successor.take(["a"])
    assert await notes(store) == {"past the fence"}


async def test_a_broker_that_has_not_noticed_its_loss_decides_nothing(bare, fleet):
    await fleet.add_adapter()
    unaware, successor = await fleet.add_broker(), await fleet.add_broker()
    own = [in_every_partition()[each] for each in partitions_of(unaware)]
    for each in own:
        await bare.client.send(each, "submit", filming())
    [term], leases = unaware.ownership.terms, unaware.ownership._leases
    await unaware.ownership._tasks.stop()  # It neither renews nor looks, as if its clock stood still.
    leases._sure_until = float("inf")
    await fetch(fleet.store, f"{EXPIRE} WHERE member = $1", leases._member)
    await eventually(lambda: len(partitions_of(successor)) == 16)

    for each in own:
        assert (await bare.client.send(each, "abort")).ok
    await eventually(lambda: not term.is_held)
    for each in own:
        assert [event.type for event in await bare.client.history(each)].count("abort") == 1
    assert not [each for each in bare.heard if each["type"] == "rejected"]
