"""Every command, in the order that `--help` lists them."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from capbroker import __version__
from capbroker_cli.commands import client, looking
from capbroker_cli.commands import services as service
from capbroker_cli.commands import stores as store
from capbroker_cli.commands.capacity import capacity
from capbroker_cli.commands.check import check
from capbroker_cli.commands.enroll import enroll
from capbroker_cli.commands.plan import plan
from capbroker_cli.commands.simulate import simulate
from capbroker_cli.commands.submit import submit
from capbroker_cli.commands.validate import validate
from capbroker_cli.commands.vda5050 import vda5050
from capbroker_cli.output.help import HELP_OPTIONS, Command, Group


def demo(
    console: Annotated[bool, typer.Option("--console", help="Keep the console open on a busy factory.")] = False,
    http_port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="The same, on this port and not a free one.")
    ] = None,
    packets: Annotated[bool, typer.Option("--packets", help="Shape real traffic, in network namespaces.")] = False,
    samples: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The same, and write the measured rates there as CSV.")
    ] = None,
) -> None:
    """Play one robot's job, with a capacity drop, on an embedded stack."""
    if packets or samples:
        if console or http_port is not None:
            raise typer.BadParameter("--packets and --console are two demos; choose one")
        from capbroker_cli.demo.packets import run_in_namespaces

        run_in_namespaces(samples)
    from capbroker_cli.demo.command import run_demo  # It loads both services, which the client commands do without.

    run_demo((http_port or 0) if console else http_port)


_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Try it": [demo, simulate],
    "Run the services": [service.up, service.broker, service.adapter, vda5050],
    "Drive a workflow": [
        plan,
        submit,
        client.amend,
        client.start,
        client.phase,
        client.adapt,
        client.pause,
        client.resume,
        client.alive,
        client.done,
        client.abort,
    ],
    "Look": [client.get, client.history, looking.list_, looking.watch, looking.envelope],
    "Operate": [validate, check, capacity, client.sync, enroll],
    "Keep the stores": [store.backup, store.restore, store.move],
}

app = typer.Typer(
    cls=Group, context_settings=HELP_OPTIONS, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(_command.__name__.rstrip("_"), cls=Command, rich_help_panel=_panel)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"capbroker {__version__}")
        raise typer.Exit


@app.callback()
def _capbroker(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Turn a workflow's QoS demands into a durable commitment, and keep it in step with the network."""
