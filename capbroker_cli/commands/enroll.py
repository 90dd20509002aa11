"""`capbroker enroll`: an agent's key, and its account for deploy/nats/agents.conf."""

import os
import sys
from pathlib import Path
from secrets import token_bytes
from string import Template
from typing import Annotated

from typer import Argument, Option

from capbroker.printable import printable
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import fail
from capbroker_schemas import subjects

_ACCOUNT = Template("""
"agent-$agent" {
  users: [{
    nkey: $public_key
    permissions {
      publish: ["qos.api.$agent.>", "qos.cmd.$agent.>", "qos.query.>"]
      subscribe: ["qos.evt.$agent.>", "qos.envelope.*", "_INBOX.>"]
    }
  }]
  imports: [
    {service: {account: QOS, subject: "qos.api.$agent.>"}}
    {service: {account: QOS, subject: "qos.cmd.$agent.>"}}
    {service: {account: QOS, subject: "qos.query.>"}}
    {stream: {account: QOS, subject: "qos.evt.$agent.>"}}
    {stream: {account: QOS, subject: "qos.envelope.*"}}
  ]
}""")


def enroll(
    agent: Annotated[str, Argument(metavar="AGENT", help="The Industrial Agent's name.")],
    keys: Annotated[Path, Option(metavar="DIR", help="Where its secret key goes, as AGENT.nk.")] = Path(),
) -> None:
    """Make an agent's key, and print its account for the NATS configuration."""
    import nkeys  # type: ignore[import-untyped]  # Late, as no other command should wait for it.

    with reporting():
        path = keys / f"{subjects.token(agent, 'agent')}.nk"
        seed = nkeys.encode_seed(token_bytes(32), nkeys.PREFIX_BYTE_USER)
        try:
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(seed + b"\n")
        except FileExistsError:
            fail(f"{path} exists; to give {agent} a new key, first remove that file and its account")
        except OSError as error:
            fail(f"cannot write {path}: {error.strerror}")
        print(_ACCOUNT.substitute(agent=agent, public_key=nkeys.from_seed(seed).public_key.decode()), flush=True)
        print(printable(f"Give {path} to the agent, as its NATS_NKEY. Reload NATS twice."), file=sys.stderr)
