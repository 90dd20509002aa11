"""A start that is refused has changed nothing, in NATS or in any store."""

import socket
import sqlite3
from contextlib import asynccontextmanager, closing

import pytest

from capbroker.nats.connection import CannotStart
from capbroker_cli.hosting.host import Host
from capbroker_cli.hosting.settings import Settings
from capbroker_cli.stores.backups import back_up
from capbroker_runtime.bus.streams import EVENTS
from na_adapter.service import Adapter
from na_adapter.settings import DomainSettings
from tests.support.samples import ROOT, inspection
from tests.system.links.servers import adapter_on, broker_on


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def write_old_store(path):
    with closing(sqlite3.connect(path)) as store:
        store.executescript((ROOT / f"tests/system/stores/formats/broker1-adapter1/{path.stem}.sql").read_text())


@asynccontextmanager
async def refused_untouched(stack, folder, reason):
    async def state():
        streams = await stack.raw.jetstream().streams_info()
        return {each.config.name: (each.config, each.state.first_seq) for each in streams}, files_in(folder)

    before = await state()
    with pytest.raises(CannotStart, match=reason):
        yield
    assert await state() == before


@pytest.fixture
def other(tmp_path):
    (folder := tmp_path / "other").mkdir()
    return folder


@pytest.mark.parametrize("store", ["none", "of an older format", "a backup"])
async def test_a_second_installations_broker(bare, other, store):
    async with adapter_on(bare.nats.url, bare.directory), broker_on(bare.nats.url, bare.directory):
        await bare.client.submit(inspection(), agent="robot", key="job")
        if store == "a backup":
            back_up(bare.directory / "broker.db", other / "broker.db")
        elif store != "none":
            write_old_store(other / "broker.db")
        async with refused_untouched(bare, other, "another"):
            await broker_on(bare.nats.url, other, retention_s=2).__aenter__()
        assert (await bare.raw.jetstream().stream_info(EVENTS)).config.max_age == 86400


@pytest.mark.parametrize("store", ["none", "of an older format"])
async def test_a_second_installations_adapter(stack, other, store):
    if store != "none":
        write_old_store(other / "adapter.db")
    async with refused_untouched(stack, other, "another Network Agent"):
        await adapter_on(stack.nats.url, other).__aenter__()


@pytest.mark.parametrize(
    ("store", "settings", "reason"),
    [("broker.db", {"stream_replicas": 3}, "needs a cluster"), ("notes/broker.db", {}, "is no folder")],
)
async def test_a_first_broker_with_a_wrong_setting(bare, other, store, settings, reason):
    (other / "notes").touch()
    async with refused_untouched(bare, other, reason):
        await broker_on(bare.nats.url, other, store, **settings).__aenter__()


@pytest.mark.parametrize("reason", ["cannot listen on", "no-such-link|needs the program"])
async def test_an_adapter_whose_driver_cannot_open(bare, other, reason):
    write_old_store(other / "adapter.db")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"http://127.0.0.1:{taken.getsockname()[1]}"
        settings = {"driver": "nef", "nef": {"url": url, "callbacks": {"url": url}}}
        if "link" in reason:
            settings = {"driver": "linux", "linux": {"uplink": "no-such-link", "downlink": "no-such-link2"}}
        async with refused_untouched(bare, other, reason):
            domains = {"default": DomainSettings.model_validate(settings)}
            await Adapter(bare.nats.url, str(other / "adapter.db"), domains).__aenter__()


async def test_up_with_a_broker_store_that_is_not_the_logs(tmp_path):
    async with Host(Settings()) as host:
        await host.start_stack(tmp_path, 0)
    for store in tmp_path.glob("*.db*"):
        store.unlink()
    write_old_store(tmp_path / "broker.db")
    before = (tmp_path / "broker.db").read_bytes()
    async with Host(Settings()) as host:
        with pytest.raises(CannotStart, match="another Broker's store"):
            await host.start_stack(tmp_path, 0)
    assert {each.name: each.read_bytes() for each in tmp_path.glob("*.db*")} == {"broker.db": before}


@pytest.mark.parametrize(
    ("settings", "binary", "reason"), [({"stream_replicas": 3}, "", "needs a cluster"), ({}, "missing", "cannot find")]
)
async def test_up_that_could_not_run_its_server_makes_no_data_folder(tmp_path, monkeypatch, settings, binary, reason):
    monkeypatch.setenv("NATS_SERVER", binary)
    async with Host(Settings.model_validate({"broker": settings})) as host:
        with pytest.raises(CannotStart, match=reason):
            await host.start_stack(tmp_path / "data", 0)
    assert not (tmp_path / "data").exists()
