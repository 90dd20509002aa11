"""A store that any released format wrote opens, whole, and its work goes on."""

import pytest

from broker.store import store_format as broker_format
from capbroker_schemas.commitment import State
from na_adapter.store import store_format as adapter_format
from tests.support.waiting import eventually
from tests.system.stores import fixtures


def test_every_format_has_a_fixture():
    kept = {part for name in fixtures.NAMES for part in name.split("-")}
    for service, schema in ("broker", broker_format.SCHEMA), ("adapter", adapter_format.SCHEMA):
        for version in range(1, len(schema.migrations) + 1):
            assert f"{service}{version}" in kept, "run python -m tests.system.stores.write_fixture"


# Format 1 knew no PostgreSQL.
@pytest.mark.parametrize(
    ("name", "engine"),
    [*((each, "sqlite") for each in fixtures.NAMES), *((each, "postgres") for each in fixtures.NAMES[1:])],
)
async def test_a_store_opens_whole_and_its_work_goes_on(bare, monkeypatch, name, engine):
    if engine == "sqlite":
        seen = fixtures.unpack(name, bare.directory, monkeypatch)
    else:
        seen = await fixtures.unpack_in_postgres(name, bare.postgres_url, monkeypatch)
    assert {each["commitment"]["state"] for each in seen["commitments"].values()} == set(State)
    await bare.start_broker(**fixtures.BROKER)
    await fixtures.check_broker_is_whole(bare, seen)
    await bare.start_adapter(**fixtures.DOMAIN)
    await fixtures.check_work_goes_on(bare)


@pytest.mark.parametrize("name", fixtures.NAMES)
async def test_the_adapter_sends_what_it_had_left_unsent(bare, monkeypatch, name):
    fixtures.unpack(name, bare.directory, monkeypatch)
    results = await bare.listen("qos.net.robot.pending.default.result")
    await bare.start_adapter(**fixtures.DOMAIN)
    assert (await eventually(lambda: results))[0]["ok"]
