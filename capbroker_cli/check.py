"""`check`: whether the services would work with these settings. It changes nothing, so it can run beside them."""

import asyncio
import json
import os
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, NoReturn

from typer import Option

from capbroker.bus import Bus
from capbroker.connection import DEFAULT_URL, CannotStart, without_secrets
from capbroker.streams import StreamSettings
from capbroker_cli.options import AsJson, NatsUrl
from capbroker_cli.running import run
from capbroker_cli.service_commands import Config
from capbroker_cli.terminal import printable
from schemas.errors import Refusal

# Both services are imported inside the functions, as every other command loads this module too.
if TYPE_CHECKING:
    from capbroker.database import Schema
    from na_adapter.checks import Check

Stores = Annotated[
    list[str] | None,
    Option(metavar="PATH_OR_URL", help="A service's store; repeat for each. Default: those of --data."),
]


class _Finding(NamedTuple):
    subject: str
    ok: bool
    message: str


def check(
    config: Config = None,
    nats: NatsUrl = DEFAULT_URL,
    store: Stores = None,
    data: Annotated[Path, Option(metavar="DIR", help="The directory that `up` uses.")] = Path("capbroker-data"),
    as_json: AsJson = False,
) -> None:
    """Try NATS, the stores, and each network's address and credentials. Changes nothing."""
    from capbroker_cli.settings import load_settings
    from na_adapter.checks import checks_of

    try:
        settings = load_settings(config)
    except Refusal as refusal:
        _report([_Finding("settings", False, refusal.message)], as_json)
    stores = store or [str(data / name) for name in ("broker.db", "adapter.db")]
    checks: list[tuple[str, Check]] = [("nats", partial(_check_nats, nats))]
    checks += [("store", partial(_check_store, each)) for each in stores]
    for name, domain in settings.domains.items():
        checks += [(f"{name}.{part}", each) for part, each in checks_of(domain).items()]
    _report(run(_try_all(checks)), as_json)


def _report(findings: list[_Finding], as_json: bool) -> NoReturn:
    is_ok = all(each.ok for each in findings)
    if as_json:
        print(json.dumps({"ok": is_ok, "checks": [each._asdict() for each in findings]}))
    else:
        width = max(len(each.subject) for each in findings)
        for each in findings:
            print(f"{'ok' if each.ok else 'FAILED':6}  {each.subject:{width}}  {printable(each.message)}")
    raise SystemExit(0 if is_ok else 1)


async def _try_all(checks: list[tuple[str, "Check"]]) -> list[_Finding]:
    from na_adapter.drivers.base import Refused, Unavailable

    async def attempt(subject: str, work: "Check") -> _Finding:
        try:
            return _Finding(subject, True, await work())
        except (CannotStart, Refused, Unavailable) as error:
            return _Finding(subject, False, str(error))

    return await asyncio.gather(*(attempt(*each) for each in checks))


async def _check_nats(url: str) -> str:
    bus = Bus(StreamSettings(), on_closed=lambda error: None)
    await bus.open(url, "capbroker check")
    await bus.close()
    return f"{without_secrets(url)}: JetStream answers"


async def _check_store(location: str) -> str:
    from broker.store_format import SCHEMA as BROKER
    from capbroker.sqlite import store_path
    from na_adapter.store_format import SCHEMA as ADAPTER

    return await asyncio.to_thread(
        _inspect, store_path(location), {each.application_id: each for each in (BROKER, ADAPTER)}
    )


def _inspect(path: Path, schemas: dict[int, "Schema"]) -> str:
    try:
        directory = next(each for each in path.parents if each.exists())
        if not directory.is_dir() or not os.access(directory, os.W_OK | os.X_OK):
            raise CannotStart(f"{path}: {directory} is not a directory that can be written")
        if not path.exists():
            return f"{path}: does not exist yet, and can be created"
        if not os.access(path, os.W_OK):
            raise CannotStart(f"{path}: cannot be written")
        # Even a reader would leave the files of a write-ahead log behind, where there are none yet.
        mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{path.as_uri()}?{mode}", uri=True)) as connection:
            [(application_id, version, tables, health)] = connection.execute(
                "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master), quick_check"
                " FROM pragma_application_id, pragma_user_version, pragma_quick_check(1)"
            )
    except (sqlite3.Error, OSError) as error:
        raise CannotStart(f"{path}: cannot be read: {error}") from None
    if not tables:
        return f"{path}: is empty, and can be set up"
    if (schema := schemas.get(application_id)) is None:
        raise CannotStart(f"{path}: is not a store of the Broker or of the adapter")
    if version > len(schema.migrations):
        raise CannotStart(f"{path}: has format {version}, and this release knows up to {len(schema.migrations)}")
    if health != "ok":
        raise CannotStart(f"{path}: is damaged: {health}")
    return f"{path}: a sound store of the {schema.owner}, format {version}"
