"""`check`: whether the services would work with these settings. It changes nothing, so it can run beside them."""

import asyncio
import json
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, NoReturn

from typer import Option

from capbroker.nats.connection import CannotStart
from capbroker.nats.context import DEFAULT_URL, without_secrets
from capbroker_cli.commands.options import DEFAULT_DATA, AsJson, Config, NatsUrl
from capbroker_cli.output.terminal import faults
from capbroker_cli.running import run
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import StreamSettings
from capbroker_schemas.refusal import Refusal

# Both services are imported inside the functions, as every other command loads this module too.
if TYPE_CHECKING:
    from na_adapter.checks import Check

Stores = Annotated[
    list[str] | None,
    Option(metavar="PATH_OR_URL", help="A service's store; repeat for each. Default: those of --data."),
]


class _Finding(NamedTuple):
    subject: str
    ok: bool
    message: str
    warning: bool = False


def check(
    config: Config = None,
    nats: NatsUrl = DEFAULT_URL,
    store: Stores = None,
    data: Annotated[Path, Option(metavar="DIR", help="The directory that `up` uses.")] = DEFAULT_DATA,
    as_json: AsJson = False,
) -> None:
    """Try NATS, the stores, and each network's address and credentials. Changes nothing."""
    from capbroker_cli.hosting.settings import load_settings
    from capbroker_cli.stores.store_check import check_store
    from na_adapter.checks import checks_of

    try:
        settings = load_settings(config)
    except Refusal as refusal:
        _report([_Finding("settings", False, refusal.message)], as_json)
    stores = store or [str(data / name) for name in ("broker.db", "adapter.db")]
    checks: list[tuple[str, Check]] = [("nats", partial(_check_nats, nats))]
    checks += [("store", partial(check_store, each)) for each in stores]
    for name, domain in settings.domains.items():
        checks += [(f"{name}.{part}", each) for part, each in checks_of(domain).items()]
    findings = run(_try_all(checks))
    if findings[0].ok:
        sound = {each: index for index, each in enumerate(stores, 1) if findings[index].ok}
        is_named = bool(store) or data != DEFAULT_DATA
        for each, finding in run(_match(nats, sound, settings.domains, is_named)).items():
            findings[sound[each]] = finding
    _report(findings, as_json)


def _report(findings: list[_Finding], as_json: bool) -> NoReturn:
    is_ok = all(each.ok for each in findings)
    if as_json:
        print(json.dumps({"ok": is_ok, "checks": [each._asdict() for each in findings]}))
    else:
        width = max(len(each.subject) for each in findings)
        for each in findings:
            verdict = "WARN" if each.warning else "ok" if each.ok else "FAILED"
            head = f"{verdict:6}  {each.subject:{width}}  "
            print(head + f"\n{'':{len(head) + 2}}".join(faults(each.message)))
    raise SystemExit(0 if is_ok else 1)


async def _try_all(checks: list[tuple[str, "Check"]]) -> list[_Finding]:
    from na_adapter.rules.caution import Caution
    from na_adapter.rules.session import Refused, Unavailable

    async def attempt(subject: str, work: "Check") -> _Finding:
        try:
            return _Finding(subject, True, await work())
        except Caution as caution:
            return _Finding(subject, True, str(caution), warning=True)
        except (CannotStart, Refused, Unavailable) as error:
            return _Finding(subject, False, str(error))

    return await asyncio.gather(*(attempt(*each) for each in checks))


async def _match(url: str, stores: Collection[str], domains: Collection[str], is_named: bool) -> dict[str, _Finding]:
    """Whoever has named no store may be checking only the networks, and gets warnings alone."""
    from capbroker_cli.commands.store_match import mismatches

    try:
        found = await mismatches(url, stores, domains)
    except CannotStart as error:
        found = dict.fromkeys(stores, (str(error), False))
    failed = {store for store, (_, is_sure) in found.items() if is_sure and is_named}
    return {
        store: _Finding("store", store not in failed, message, warning=store not in failed)
        for store, (message, _) in found.items()
    }


async def _check_nats(url: str) -> str:
    bus = Bus(StreamSettings(), on_closed=lambda error: None)
    await bus.open(url, "capbroker check")
    await bus.close()
    return f"{without_secrets(url)}: JetStream answers"
