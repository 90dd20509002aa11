"""The options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Context, Option

from capbroker.nats.context import BadContext, resolve

DEFAULT_DATA = Path("capbroker-data")


def _or_from_context(command: Context, url: str) -> str:
    source = command.get_parameter_source("nats")
    if source is None or source.name != "DEFAULT":
        return url
    try:
        return resolve().url
    except BadContext:
        return ""  # Connecting meets the same fault, and reports it in the command's own way.


NatsUrl = Annotated[
    str,
    Option(
        "--nats",
        envvar="NATS_URL",
        metavar="URL",
        callback=_or_from_context,
        help="The NATS server, if not that of the `nats` command's context.",
    ),
]
Config = Annotated[str | None, Option(metavar="FILE", help="The settings, in TOML. Without it the defaults apply.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON alone, for scripts.")]
Domain = Annotated[str, Option(metavar="NAME", help="The stretch of network.")]
