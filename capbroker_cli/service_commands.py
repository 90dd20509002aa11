"""`up`, `broker` and `adapter`: the commands that run until they are stopped."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from capbroker.connection import DEFAULT_URL, CannotStart, without_secrets
from capbroker.logs import configure_logging, log
from capbroker_cli.options import NatsUrl
from capbroker_cli.running import Stopped, run, until_stopped
from capbroker_cli.terminal import fail, printable
from schemas.errors import Refusal

if TYPE_CHECKING:
    from capbroker_cli.host import Host

Config = Annotated[str | None, Option(metavar="FILE", help="The settings, in TOML. Without it the defaults apply.")]
Store = Annotated[str, Option(metavar="PATH_OR_URL", help="This service's own SQLite file, created if need be.")]
HttpPort = Annotated[int | None, Option(min=0, max=65535, metavar="N", help="Serve /healthz and /readyz on loopback.")]

# Starts a command's services, and returns its ready line.
Start = Callable[["Host"], Awaitable[str]]


def up(
    config: Config = None,
    data: Annotated[Path, Option(metavar="DIR", help="Holds the streams and stores.")] = Path("capbroker-data"),
    port: Annotated[int, Option(min=0, max=65535, metavar="N", help="The NATS port; 0 takes a free one.")] = 4222,
    http_port: HttpPort = None,
) -> None:
    """Run an embedded NATS, the Broker and the adapter, on loopback."""

    async def start(host: "Host") -> str:
        return f"capbroker ready on {await host.start_stack(data.expanduser(), port)} with its data in {data}"

    _run(start, config, http_port)


def broker(store: Store, nats: NatsUrl = DEFAULT_URL, config: Config = None, http_port: HttpPort = None) -> None:
    """Run the Broker on your NATS."""

    async def start(host: "Host") -> str:
        await host.start_broker(nats, store)
        return f"broker ready on {without_secrets(nats)}"

    _run(start, config, http_port)


def adapter(store: Store, nats: NatsUrl = DEFAULT_URL, config: Config = None, http_port: HttpPort = None) -> None:
    """Run the Network Agent adapter on your NATS."""

    async def start(host: "Host") -> str:
        await host.start_adapter(nats, store)
        return f"adapter ready on {without_secrets(nats)}"

    _run(start, config, http_port)


def _run(start: Start, config: str | None, http_port: int | None) -> None:
    configure_logging()
    try:
        run(_serve(start, config, http_port))
    except Stopped:
        log.info("stopped")
    except Refusal as refusal:
        fail(refusal.message)
    except CannotStart as error:
        fail(str(error))
    except Exception:
        log.exception("stopped by an unexpected error")
        raise SystemExit(1) from None


async def _serve(start: Start, config: str | None, http_port: int | None) -> None:
    # Imported late, so that a client command does not wait for the services and their drivers to load.
    from capbroker_cli.host import Host
    from capbroker_cli.settings import load_settings

    async def work() -> None:
        http = "" if http_port is None else f" (health: {await host.start_http(http_port)}/readyz)"
        print(printable(await start(host)) + http, flush=True)
        await host.serve()

    # A signal cancels only the work, so the services are always stopped in order.
    async with Host(load_settings(config)) as host:
        await until_stopped(host.supervise(work()))
