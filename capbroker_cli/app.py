"""Every command, in the order that `--help` lists them."""

from collections.abc import Callable
from typing import Annotated

import typer

from capbroker import __version__
from capbroker_cli import service_commands

_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Run it": [service_commands.up, service_commands.broker, service_commands.adapter],
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(_command.__name__.rstrip("_"), rich_help_panel=_panel)(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"capbroker {__version__}")
        raise typer.Exit


@app.callback()
def _capbroker(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Turn a workflow's QoS demands into a durable commitment, and keep it in step with the network."""
