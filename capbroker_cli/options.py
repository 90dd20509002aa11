"""The options that several commands share."""

from typing import Annotated

from typer import Option

NatsUrl = Annotated[str, Option("--nats", envvar="NATS_URL", metavar="URL", help="The NATS server.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON alone, for scripts.")]
