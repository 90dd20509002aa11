"""`up`, `broker` and `adapter`: the commands that run until they are stopped."""

from collections.abc import Awaitable, Callable
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import DEFAULT_URL, without_secrets
from capbroker.printable import printable
from capbroker_cli.commands.options import DEFAULT_DATA, Config, NatsUrl
from capbroker_cli.output.terminal import fail
from capbroker_cli.running import Stopped, run, until_stopped
from capbroker_runtime.telemetry.logs import configure_logging, log
from capbroker_schemas.refusal import Refusal

if TYPE_CHECKING:
    from capbroker_cli.hosting.host import Host

Store = Annotated[
    str,
    Option(metavar="PATH_OR_URL", help="This service's own SQLite file, created if need be, or a postgresql:// URL."),
]
HttpPort = Annotated[
    int | None, Option(min=0, max=65535, metavar="N", help="Serve health checks, /metrics and a Broker's console.")
]
HttpHost = Annotated[
    str, Option(metavar="ADDRESS", help="The IP address of that port. Off loopback it needs CAPBROKER_HTTP_TOKEN.")
]

_LOOPBACK = "127.0.0.1"

# Starts a command's services, and returns its ready line.
Start = Callable[["Host"], Awaitable[str]]


def up(
    config: Config = None,
    data: Annotated[Path, Option(metavar="DIR", help="Holds the streams and stores.")] = DEFAULT_DATA,
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="The NATS port; 0 takes a free one.")] = 4222,
    mqtt_port: Annotated[
        int | None, Option(min=0, max=65535, metavar="N", help="Speak MQTT too, for `vda5050`; 0 takes a free port.")
    ] = None,
    http_port: HttpPort = None,
    http_host: HttpHost = _LOOPBACK,
) -> None:
    """Run an embedded NATS, the Broker and the adapter, on loopback."""

    async def start(host: "Host") -> str:
        from capbroker_cli.hosting.host import free_port

        mqtt = 0 if mqtt_port is None else mqtt_port or free_port()
        url = await host.start_stack(data.expanduser(), port, mqtt)
        return f"capbroker ready on {url} with its data in {data}" + (
            f" (MQTT: mqtt://127.0.0.1:{mqtt})" if mqtt else ""
        )

    _run(start, config, http_port, http_host, console=True)


def broker(
    store: Store,
    nats: NatsUrl = DEFAULT_URL,
    config: Config = None,
    http_port: HttpPort = None,
    http_host: HttpHost = _LOOPBACK,
) -> None:
    """Run the Broker on your NATS."""

    async def start(host: "Host") -> str:
        await host.start_broker(nats, store)
        return f"broker ready on {without_secrets(nats)}"

    _run(start, config, http_port, http_host, console=True)


def adapter(
    store: Store,
    nats: NatsUrl = DEFAULT_URL,
    config: Config = None,
    http_port: HttpPort = None,
    http_host: HttpHost = _LOOPBACK,
) -> None:
    """Run the Network Agent adapter on your NATS."""

    async def start(host: "Host") -> str:
        await host.start_adapter(nats, store)
        return f"adapter ready on {without_secrets(nats)}"

    _run(start, config, http_port, http_host, console=False)


def _run(start: Start, config: str | None, http_port: int | None, http_host: str, *, console: bool) -> None:
    if http_port is None and http_host != _LOOPBACK:
        fail("--http-host needs --http-port")
    configure_logging()
    try:
        run(_serve(start, config, http_port, _ip_address(http_host), console))
    except Stopped:
        log.info("stopped")
    except Refusal as refusal:
        fail(refusal.message)
    except CannotStart as error:
        fail(str(error))
    except Exception:
        log.exception("stopped by an unexpected error")
        raise SystemExit(1) from None


def _ip_address(given: str) -> str:
    try:
        return _LOOPBACK if given == "localhost" else str(ip_address(given.strip("[]")))
    except ValueError:
        fail(f"--http-host: {given!r} is no IP address; give one of this machine's, or 0.0.0.0 for all")


async def _serve(start: Start, config: str | None, http_port: int | None, http_host: str, console: bool) -> None:
    # Imported late, so that a client command does not wait for the services and their drivers to load.
    from capbroker_cli.hosting.host import Host
    from capbroker_cli.hosting.settings import load_settings

    async def work() -> None:
        http = ""
        if http_port is not None:
            url = await host.start_http(http_port, http_host, console=console)
            http = f" (health: {url}/readyz)" + (f" (console: {url}/)" if console else "")
        print(printable(await start(host)) + http, flush=True)
        await host.serve()

    # A signal cancels only the work, so the services are always stopped in order.
    async with Host(load_settings(config)) as host:
        await until_stopped(host.supervise(work()))
