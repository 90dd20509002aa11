"""A real Prometheus on loopback, which scrapes one gauge that the test sets."""

import json
import os
import shutil
from contextlib import contextmanager, suppress
from subprocess import STDOUT, Popen

import httpx
import pytest
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from tests.support.waiting import eventually, free_port


class RealPrometheus:
    def __init__(self, directory, gauge, target_port):
        self._directory, self._gauge, self._process = directory, gauge, None
        self.url = f"http://127.0.0.1:{free_port()}"
        job = {"job_name": "cell", "static_configs": [{"targets": [f"127.0.0.1:{target_port}"]}]}
        config = {"global": {"scrape_interval": "100ms"}, "scrape_configs": [job]}
        (directory / "prometheus.yml").write_text(json.dumps(config))

    def start(self):
        command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        command.append(f"--web.listen-address={self.url.removeprefix('http://')}")
        with (self._directory / "log").open("a") as log:
            self._process = Popen(command, cwd=self._directory, stdout=log, stderr=STDOUT)

    def stop(self):
        self._process.kill()
        self._process.wait()

    async def shows(self, **cells):
        """Set `cell_mbps` for just these cells, and wait until a query finds that."""
        self._gauge.clear()
        for cell, mbps in cells.items():
            self._gauge.labels(cell).set(mbps)

        async def is_scraped():
            assert self._process.poll() is None, (self._directory / "log").read_text()
            with suppress(httpx.TransportError):
                answer = await client.get(f"{self.url}/api/v1/query", params={"query": "cell_mbps"})
                series = answer.json()["data"]["result"] if answer.is_success else None
                return (
                    series is not None and {each["metric"]["cell"]: float(each["value"][1]) for each in series} == cells
                )

        async with httpx.AsyncClient(trust_env=False) as client:
            await eventually(is_scraped)


@contextmanager
def real_prometheus(directory):
    if not shutil.which("prometheus"):
        missing = pytest.fail if os.environ.get("REQUIRE_PROMETHEUS") else pytest.skip
        missing("there is no `prometheus` on the PATH; install Debian's package of that name")
    registry = CollectorRegistry()
    gauge = Gauge("cell_mbps", "What a cell can carry.", ["cell"], registry=registry)
    target, _ = start_http_server(0, "127.0.0.1", registry)
    server = RealPrometheus(directory, gauge, target.server_port)
    server.start()
    try:
        yield server
    finally:
        server.stop()
        target.shutdown()
        target.server_close()
