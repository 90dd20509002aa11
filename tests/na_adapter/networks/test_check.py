"""`capbroker check`, as an operator runs it, and the settings in the manual."""

import json
import re
import sqlite3
import tomllib
from contextlib import AsyncExitStack, closing
from urllib.parse import urlsplit

import pytest

from capbroker.nats.connection import CannotStart
from capbroker_cli.stores.store_check import check_store
from capbroker_runtime.store.moved import moved_mark
from na_adapter.api_settings import CallbackSettings, OAuth2Settings, TlsSettings
from na_adapter.settings import DomainSettings, NefSettings, NwdafSettings, PcfSettings, QodSettings
from na_adapter.transport.probing import NOWHERE
from tests.na_adapter.networks.rig import NETWORKS, Rig, as_toml
from tests.na_adapter.networks.specs import check_calls
from tests.na_adapter.networks.standins.nwdaf import Nwdaf
from tests.support.postgres import fetch
from tests.support.processes import capbroker
from tests.support.samples import ROOT
from tests.support.waiting import free_port


@pytest.fixture
async def rigs(bare):
    async with AsyncExitStack() as servers:
        rigs = {kind: Rig(bare, kind, await servers.enter_async_context(each[0]())) for kind, each in NETWORKS.items()}
        for rig in rigs.values():
            rig.network.tokens, rig.table["token"] = {"right-t0ken"}, "right-t0ken"
        yield {kind.replace(".", ""): rig for kind, rig in rigs.items()}


def files(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir() if path.is_file()}


async def test_all_is_well_and_nothing_is_changed(bare, rigs):
    await bare.start_adapter()
    await bare.stop_adapter()
    async with Nwdaf() as nwdaf:
        domains = {name: rig.settings for name, rig in rigs.items()}
        domains["default"] = {"nwdaf": {"url": nwdaf.url, "plmn": "001-01", "tacs": ["0001"]}}
        (bare.directory / "settings.toml").write_text(f"domains = {as_toml(domains)}")
        before = files(bare.directory)
        arguments = "--config", "settings.toml", "--nats", bare.nats.url, "--data", "."
        done = await capbroker("check", *arguments, cwd=bare.directory)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    lines = [line.split(maxsplit=2) for line in done.stdout.splitlines()]
    assert {line[0] for line in lines} == {"ok"}
    assert {"nats", "store", "default.nwdaf", "qod.callbacks", "open5gs.pcf", "nef.nef"} <= {line[1] for line in lines}
    assert "a sound store of the adapter" in done.stdout
    assert files(bare.directory) == before
    for rig in rigs.values():
        assert {call.operation for call in rig.network.calls} <= {"read", "list", "profiles", None}
        # To tell the API from a gateway, a check asks on purpose for what no API has.
        rig.network.calls = [each for each in rig.network.calls if not each.path.endswith(NOWHERE)]
        check_calls(rig.network)


async def test_each_fault_is_named_and_no_secret(bare, rigs):
    directory, nowhere = bare.directory, f"127.0.0.1:{free_port()}"
    rigs["qod"].table["token"] = "wrong-t0ken"
    rigs["qod"].table["callbacks"]["tls"]["cert"] = "missing.pem"
    rigs["qod-10-polled"].table["url"] += "wrong/root"
    rigs["pcf"].table["url"] = f"http://{nowhere}"
    rigs["nef"].table["token"] = {"env": "NO_SUCH_VARIABLE"}
    (directory / "settings.toml").write_text(f"domains = {as_toml({name: rig.settings for name, rig in rigs.items()})}")
    with closing(sqlite3.connect(directory / "other.db")) as other:
        other.execute("CREATE TABLE theirs (x)")
    stores = [each for name in ("other.db", "settings.toml", "settings.toml/x.db") for each in ("--store", name)]
    arguments = "--config", "settings.toml", "--nats", f"nats://user:t0ken@{nowhere}", *stores, "--json"
    done = await capbroker("check", *arguments, cwd=directory)

    assert (done.returncode, json.loads(done.stdout)["ok"]) == (1, False)
    failed = [(each["subject"], each["message"]) for each in json.loads(done.stdout)["checks"] if not each["ok"]]
    expected = [
        ("nats", "cannot reach NATS"),
        ("store", "is not a store"),
        ("store", "not a database"),
        ("store", "is not a directory"),
        ("qod.qod", "credentials were not accepted"),
        ("qod.callbacks", "cannot load missing.pem"),
        ("qod-10-polled.qod", "url must be the API root"),
        ("pcf.pcf", "cannot connect"),
        ("nef.nef", "NO_SUCH_VARIABLE"),
    ]
    assert [subject for subject, _ in failed] == [subject for subject, _ in expected]
    for (_, message), (_, part) in zip(failed, expected, strict=True):
        assert part in message
    assert "t0ken" not in done.stdout + done.stderr


async def test_a_store_that_was_moved_fails_as_its_service_would(tmp_path):
    moved_mark(tmp_path / "broker.db").write_text("postgresql://127.0.0.1/plant\n")
    with pytest.raises(CannotStart, match=r"was moved to postgresql://127\.0\.0\.1/plant"):
        await check_store(str(tmp_path / "broker.db"))


@pytest.mark.parametrize("engine", ["postgres"])
async def test_a_postgresql_store_is_checked_and_left_as_it_is(bare):
    url = bare.postgres_url
    parts = urlsplit(url)
    await bare.start_adapter()
    found = await check_store(url)
    assert found.endswith("the Broker's store can be set up; the adapter's store has format 4")
    assert await fetch(url, "SELECT 1 FROM pg_namespace WHERE nspname = 'capbroker_broker'") == []

    await fetch(url, "INSERT INTO capbroker_adapter.format VALUES (99)")
    await fetch(url, f"CREATE ROLE {parts.path[1:]} LOGIN PASSWORD 't0ken'")
    faults = {
        url: "has format 99",
        url.replace(f"{parts.username}:{parts.password}", f"{parts.path[1:]}:t0ken"): "grant it CREATE",
        url.replace(parts.password, "t0ken"): "password authentication failed",
        f"{url}?synchronous_commit=off": "synchronous_commit off",
        f"{url}?default_transaction_read_only=on": "read-only",
        f"postgresql://user:t0ken@127.0.0.1:{free_port()}/x": "cannot be read",
        "postgresql://user:t0ken@127.0.0.1:port/x": "write the URL as",
    }
    stores = [each for store in faults for each in ("--store", store)]
    done = await capbroker("check", "--nats", bare.nats.url, *stores, "--json", cwd=bare.directory)
    failed = [each["message"] for each in json.loads(done.stdout)["checks"] if not each["ok"]]
    assert [part for part, message in zip(faults.values(), failed, strict=True) if part not in message] == []
    assert not any(secret in found + done.stdout + done.stderr for secret in ("t0ken", parts.password))


def test_the_manuals_settings_are_valid_and_it_names_every_setting():
    manual = "".join(path.read_text() for path in (ROOT / "docs").rglob("*.md") if path.stem in ("networks", "drivers"))
    examples = [tomllib.loads(each)["domains"]["default"] for each in re.findall(r"```toml\n(.*?)```", manual, re.S)]
    assert {DomainSettings.model_validate(each).driver for each in examples} == {"sim", "qod", "pcf", "nef"}
    tables = QodSettings, PcfSettings, NefSettings, NwdafSettings, OAuth2Settings, TlsSettings, CallbackSettings
    assert [name for table in tables for name in table.model_fields if f"`{name}`" not in manual] == []


async def test_a_bad_settings_file_is_a_finding_too(tmp_path):
    (tmp_path / "settings.toml").write_text('[domains.default.qod]\nurl = "http://127.0.0.1"\n')
    done = await capbroker("check", "--config", "settings.toml", "--json", cwd=tmp_path)
    [finding] = json.loads(done.stdout)["checks"]
    assert (done.returncode, finding["subject"], finding["ok"]) == (1, "settings", False)
    assert 'add driver = "qod"' in finding["message"]
