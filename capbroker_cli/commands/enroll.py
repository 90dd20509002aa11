"""`capbroker enroll`: an agent's key, and its account for deploy/nats/agents.conf."""

import json
import os
import sys
from pathlib import Path
from secrets import token_bytes
from string import Template
from typing import Annotated

from typer import Argument, Option

from capbroker.printable import printable
from capbroker_cli.commands.vda5050 import load_fleet
from capbroker_cli.output.outcome import reporting
from capbroker_cli.output.terminal import fail
from capbroker_schemas import subjects
from vda5050_bridge.names import agent_of

_ACCOUNT = Template("""
"agent-$name" {
  users: [{
    nkey: $public_key
    permissions {
      publish: $services
      subscribe: $heard
    }
  }]
  imports: [
$imports
  ]
}""")


def enroll(
    agent: Annotated[str, Argument(metavar="AGENT", help="The Industrial Agent's name.")],
    keys: Annotated[Path, Option(metavar="DIR", help="Where its secret key goes, as AGENT.nk.")] = Path(),
    fleet: Annotated[
        str | None, Option(metavar="FILE", help="The settings of `vda5050`: the key then speaks for their vehicles.")
    ] = None,
) -> None:
    """Make an agent's key, and print its account for the NATS configuration."""
    import nkeys  # type: ignore[import-untyped]  # Late, as no other command should wait for it.

    with reporting():
        path = keys / f"{subjects.token(agent, 'agent')}.nk"
        agents = [agent_of(each) for each in load_fleet(fleet).vehicles] if fleet else [agent]
        seed = nkeys.encode_seed(token_bytes(32), nkeys.PREFIX_BYTE_USER)
        try:
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(seed + b"\n")
        except FileExistsError:
            fail(f"{path} exists; to give {agent} a new key, first remove that file and its account")
        except OSError as error:
            fail(f"cannot write {path}: {error.strerror}")
        print(_account(agent, agents, nkeys.from_seed(seed).public_key.decode()), flush=True)
        print(printable(f"Give {path} to the agent, as its NATS_NKEY. Reload NATS twice."), file=sys.stderr)


def _account(name: str, agents: list[str], public_key: str) -> str:
    services = [*(f"qos.{door}.{agent}.>" for agent in agents for door in ("api", "cmd")), "qos.query.>"]
    streams = [*(f"qos.evt.{agent}.>" for agent in agents), "qos.envelope.*"]
    imports = "\n".join(
        f'    {{{kind}: {{account: QOS, subject: "{subject}"}}}}'
        for kind, imported in (("service", services), ("stream", streams))
        for subject in imported
    )
    lists = {"services": json.dumps(services), "heard": json.dumps([*streams, "_INBOX.>"])}
    return _ACCOUNT.substitute(lists, name=name, public_key=public_key, imports=imports)
