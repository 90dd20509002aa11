"""`capbroker vda5050`: the Industrial Agent of a fleet that speaks VDA 5050."""

import os
from typing import Annotated, Any

from typer import Option

from capbroker import Client, Refusal
from capbroker.nats.context import DEFAULT_URL, without_secrets
from capbroker.printable import printable
from capbroker_cli.commands.options import NatsUrl
from capbroker_cli.files.loading import File
from capbroker_cli.output.terminal import fail
from capbroker_cli.running import Stopped, run, until_stopped
from capbroker_runtime.tasks import Tasks
from capbroker_runtime.telemetry.logs import configure_logging, log
from capbroker_schemas.fields import Request
from vda5050_bridge.settings import FleetSettings

# An outage is logged after this long. The bridge then goes on asking.
_TIMEOUT_S = 10.0


class _Settings(Request):
    vda5050: FleetSettings
    # The services' tables, which may share the file.
    broker: Any = None
    domains: Any = None
    agents: Any = None


def vda5050(
    mqtt: Annotated[str, Option(envvar="MQTT_URL", metavar="URL", help="The fleet's server: mqtt:// or mqtts://.")],
    config: Annotated[str, Option(metavar="FILE", help="The settings, in TOML, with the table vda5050.")],
    nats: NatsUrl = DEFAULT_URL,
) -> None:
    """Listen to a VDA 5050 fleet, and ask for the QoS that its orders need."""
    from vda5050_bridge.mqtt import CannotListen  # Late, so that no other command waits for MQTT's library.

    configure_logging()
    try:
        run(until_stopped(_serve(load_fleet(config), mqtt, nats)))
    except Stopped:
        log.info("stopped")
    except Refusal as refusal:
        fail(refusal.message)
    except CannotListen as error:
        fail(str(error))
    except Exception:
        log.exception("stopped by an unexpected error")
        raise SystemExit(1) from None


def load_fleet(path: str) -> FleetSettings:
    return File(path).load_toml(_Settings).vda5050


async def _serve(settings: FleetSettings, mqtt_url: str, nats_url: str) -> None:
    from vda5050_bridge.bridge import Bridge
    from vda5050_bridge.mqtt import MqttServer, listen

    server, tasks, is_ready = MqttServer.at(mqtt_url, os.environ), Tasks(), False

    def on_connection(is_up: bool) -> None:
        nonlocal is_ready
        bridge.note_connection(is_up)
        if not is_ready:
            is_ready = True
            tasks.spawn(bridge.run())
            print(printable(f"vda5050 ready on {server.url} and {without_secrets(nats_url)}"), flush=True)

    async with Client(nats_url, timeout_s=_TIMEOUT_S) as client:
        bridge = Bridge(settings, client)
        try:
            tasks.spawn(listen(server, bridge.topics, bridge.hear, on_connection))
            await tasks.watch()
        finally:
            await tasks.stop()
