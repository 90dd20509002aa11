"""The real services on a stand-in network."""

import asyncio
import json
import ssl
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import trustme

from capbroker import Refusal
from tests.na_adapter.networks.gateway import Gateway
from tests.na_adapter.networks.specs import check_calls
from tests.na_adapter.networks.standins.nef import Nef
from tests.na_adapter.networks.standins.open5gs import Open5gsCore
from tests.na_adapter.networks.standins.pcf import Free5gc, Pcf
from tests.na_adapter.networks.standins.qod import Qod
from tests.support.samples import filming
from tests.support.waiting import eventually, free_port

DEVICE, OTHER_DEVICE = "10.45.0.2", "10.45.0.3"

# For each kind: its stand-in, its driver, the scheme of its callbacks, and its further settings.
NETWORKS = {
    "qod": (Qod, "qod", "https", {"confirm_s": 60}),
    "qod-1.0-polled": (lambda **options: Qod("r2.2", **options), "qod", None, {"confirm_s": 60}),
    "pcf": (Pcf, "pcf", "http", {}),
    "open5gs": (Open5gsCore, "pcf", "http", {"flavor": "open5gs"}),
    "free5gc": (Free5gc, "pcf", "http", {"flavor": "free5gc"}),
    "nef": (Nef, "nef", "http", {}),
}
QOD = ["qod", "qod-1.0-polled"]
N5 = ["pcf", "open5gs", "free5gc"]


class Authority:
    def __init__(self, directory, name="ca"):
        self._ca, self._directory = trustme.CA(), directory
        self.path = str(directory / f"{name}.pem")
        self._ca.cert_pem.write_to_path(self.path)

    def issue(self, name):
        """A file with a certificate for loopback, and its key."""
        path = str(self._directory / f"{name}.pem")
        self._ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(path)
        return path

    def trust(self):
        return ssl.create_default_context(cafile=self.path)


class Rig:
    def __init__(self, stack, kind, network):
        self.stack, self.kind, self.network = stack, kind, network
        _, self.driver, scheme, extra = NETWORKS[kind]
        self.table = {"url": f"{network.url}/", "poll_s": 0.2, **extra}
        if scheme:
            self.table["callbacks"] = {"url": f"{scheme}://127.0.0.1:{free_port()}/from-the-network"}
            network.may_call = (self.table["callbacks"]["url"],)
        if scheme == "https":
            authority = Authority(stack.directory, "callback-ca")
            self.table["callbacks"]["tls"] = {"cert": authority.issue("listener")}
            network.callback_tls = authority.trust()

    @property
    def settings(self):
        return {"driver": self.driver, self.driver: {key: value for key, value in self.table.items() if value}}

    async def start(self, domain=None, **table):
        self.table |= table
        self.changes = await self.stack.listen("qos.net.*.*.*.cap_change")
        self.results = await self.stack.listen("qos.net.*.*.*.result")
        await self.stack.start_adapter(**self.settings, **domain or {})
        await self.stack.start_broker(admission_timeout_s=120, recovery_timeout_s=120, sync_interval_s=600)
        await eventually(self._has_envelope)

    async def _has_envelope(self):
        """The first one waits for the network's catalogue and forecasts, and the adapter's start does not."""
        with suppress(Refusal):
            return await self.stack.client.envelope()

    async def restart_adapter(self):
        await self.stack.stop_adapter()
        await self.stack.start_adapter(**self.settings)

    async def submit(self, trajectory=None, key="job"):
        return await self.stack.client.submit(trajectory or filming(), agent="robot", key=key)

    async def run(self, trajectory=None, key="job"):
        job = await self.submit(trajectory, key)
        await job.start()
        await job.applied()
        return job

    async def finish(self, job):
        await job.done()
        await job.until(lambda commitment: commitment.enforcement.status == "released")

    async def holds(self, *profiles, device=DEVICE):
        """Wait until just these are in force, and the network holds nothing else."""
        await eventually(lambda: (self.network.in_force(device), self.network.held) == ([*profiles], len(profiles)))

    async def polled(self):
        """Wait until a whole look-up has come and gone."""
        seen = self.network.count("read")
        await eventually(lambda: self.network.count("read") >= seen + 2)

    async def hears_callbacks(self):
        """Wait until somebody listens, where callbacks are set up."""

        async def connects():
            with suppress(ConnectionError):
                _, writer = await asyncio.open_connection("127.0.0.1", urlsplit(self.table["callbacks"]["url"]).port)
                writer.close()
                return True

        if "callbacks" in self.table:
            await eventually(connects)

    async def answered(self, code):
        return await eventually(lambda: next((each for each in self.results if each.get("code") == code), None))


class GatewayRig(Rig):
    """The same on the real kernel, which has no URL and never calls back."""

    def __init__(self, stack, network):
        self.stack, self.network = stack, network
        self.kind = self.driver = "linux"
        self.table = {"uplink": network.uplink, "downlink": network.downlink, "poll_s": 0.2}
        network.is_loss_reported = lambda: self.changes


@asynccontextmanager
async def rigged(stack, kind, **options):
    if kind == "linux":
        async with Gateway(stack.directory) as gateway:
            try:
                yield GatewayRig(stack, gateway)
            finally:
                await stack.stop_adapter()
        return
    async with NETWORKS[kind][0](**options) as network:
        try:
            yield Rig(stack, kind, network)
        finally:
            await stack.stop_adapter()
    assert not getattr(network, "has_aborted", False)
    assert set(network.callback_statuses) <= {204, 503}  # The second from an adapter that is stopping.
    check_calls(network)


def leaks(logs):
    return [each for each in logs if each["event"] == "a session may have leaked"]


def as_toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {as_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value)
