import asyncio
import os
import shutil
from contextlib import AsyncExitStack

import httpx
import pytest
from playwright.async_api import async_playwright, expect

from capbroker_cli.hosting.host import Host
from capbroker_cli.hosting.settings import Settings
from tests.support.jobs import started
from tests.support.waiting import PATIENCE_S

QUICK = {"sim": {"latency": "none"}}
_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


class Site:
    """A `Host` with its HTTP port, on the test's NATS."""

    def __init__(self, stack, resources):
        self.stack, self.client, self._resources = stack, stack.client, resources

    async def open(self, *services, domains=None, **broker):
        settings = Settings.model_validate({"broker": broker, "domains": domains or {"default": QUICK}})
        self.host = await self._resources.enter_async_context(Host(settings))
        self.url = await self.host.start_http(0, console=True)
        http = httpx.AsyncClient(base_url=self.url, trust_env=False, timeout=PATIENCE_S)
        self.http = await self._resources.enter_async_context(http)
        for name in services:
            start = {"adapter": self.host.start_adapter, "broker": self.host.start_broker}[name]
            await start(self.stack.nats.url, self.stack.store(name))
        return self

    async def get(self, path, **query):
        response = await self.http.get(f"/api/{path}", params=query)
        assert response.status_code == 200, response.text
        return response.json()

    async def run(self, trajectory, agent="robot", key="job"):
        return await started(self.client, trajectory, agent, key)


@pytest.fixture
async def site(bare, monkeypatch):
    monkeypatch.delenv("CAPBROKER_HTTP_TOKEN", raising=False)
    async with AsyncExitStack() as resources:
        yield Site(bare, resources)


@pytest.fixture
async def page():
    """A page of a real browser. An error in a script, a breach of the policy or a request elsewhere fails the test."""
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium or google-chrome on PATH")
    expect.set_options(timeout=PATIENCE_S * 1000)
    faults, requested = [], []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=_QUIET)
        page = await browser.new_page()
        page.set_default_timeout(PATIENCE_S * 1000)
        page.on("pageerror", faults.append)
        page.on("console", lambda said: said.type == "error" and faults.append(said.text))
        page.on("request", lambda request: requested.append(httpx.URL(request.url).netloc))
        yield page
        await asyncio.wait_for(browser.close(), PATIENCE_S)
    assert [each for each in faults if "Failed to load resource" not in str(each)] == []
    assert len(set(requested)) == 1
