"""Who may use the HTTP port."""

import httpx
import pytest

from capbroker.nats.connection import CannotStart
from capbroker_cli.hosting.http_server import read_token
from tests.capbroker_cli.checks import assert_one_line
from tests.support.processes import Process, capbroker

TOKEN = "a-token-of-some-length"
GUARDED = ["/api/overview", "/api/commitments", "/api/commitments/robot.job", "/metrics"]


async def statuses(site, paths, **headers):
    return {(await site.http.get(path, headers=headers)).status_code for path in paths}


async def test_without_a_token_only_the_names_of_loopback_are_answered(site):
    await site.open("broker")
    for host in ["localhost", "LOCALHOST:8080", "127.0.0.1:1", "[::1]:8080"]:
        assert await statuses(site, ["/api/commitments"], host=host) == {200}
    for host in ["console.example", "localhost.example", "127.0.0.1.example:80", "localhost:80@console.example"]:
        assert await statuses(site, GUARDED, host=host) == {403}
        assert await statuses(site, ["/healthz"], host=host) == {200}


async def test_with_a_token_all_data_needs_it_under_any_name(site, monkeypatch):
    monkeypatch.setenv("CAPBROKER_HTTP_TOKEN", f"{TOKEN}\n")
    await site.open("broker")
    for wrong in ["", TOKEN, f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer é".encode()]:
        assert await statuses(site, GUARDED, authorization=wrong) == {401}
    assert await statuses(site, GUARDED, authorization=f"Bearer {TOKEN}", host="console.example") == {200, 404}
    assert await statuses(site, ["/", "/static/console.js", "/healthz"]) == {200}


async def test_the_console_is_read_only_and_runs_no_script_but_its_own(site):
    await site.open()
    assert await statuses(site, ["/api/overview"]) == {503}
    assert {(await site.http.post(path)).status_code for path in ["/", *GUARDED]} == {405}
    policy = (await site.http.get("/")).headers["content-security-policy"]
    assert "default-src 'none'; script-src 'self';" in policy
    assert "unsafe" not in policy


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.1"])
def test_an_address_off_loopback_needs_a_token_of_some_length(monkeypatch, address):
    for token, complaint in [("", "needs a token"), ("short", "16 to 1024"), ("with blanks in the middle", "no blank")]:
        monkeypatch.setenv("CAPBROKER_HTTP_TOKEN", token)
        with pytest.raises(CannotStart, match=complaint):
            read_token(address)
    monkeypatch.setenv("CAPBROKER_HTTP_TOKEN", TOKEN)
    assert read_token(address) == TOKEN


async def test_an_adapter_has_metrics_and_no_console(bare, tmp_path):
    options = "--nats", bare.nats.url, "--store", "a.db", "--http-port", 0, "--http-host", "localhost"
    async with (
        Process(tmp_path, "adapter", *options, env={"CAPBROKER_HTTP_TOKEN": TOKEN}) as adapter,
        httpx.AsyncClient(base_url=adapter.http_url, trust_env=False, timeout=30) as http,
    ):
        assert (await http.get("/metrics")).status_code == 401
        http.headers["authorization"] = f"Bearer {TOKEN}"
        assert 'capbroker_ready{role="adapter"} 1.0' in (await http.get("/metrics")).text
        assert (await http.get("/")).status_code == 404


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--http-port", 0, "--http-host", "0.0.0.0"], "CAPBROKER_HTTP_TOKEN"),
        (["--http-port", 0, "--http-host", "hall 7"], "no IP address"),
        (["--http-host", "::1"], "needs --http-port"),
    ],
)
async def test_a_refused_address_is_found_before_anything_is_created(tmp_path, options, words):
    assert_one_line(await capbroker("up", "--port", 0, *options, cwd=tmp_path, env={"CAPBROKER_HTTP_TOKEN": ""}), words)
    assert not list(tmp_path.iterdir())
