"""Tries a domain's settings against its network, changing nothing there."""

from collections.abc import Awaitable, Callable
from contextlib import aclosing
from functools import partial
from types import SimpleNamespace
from typing import cast

from na_adapter.api_settings import CallbackSettings
from na_adapter.drivers import make_driver
from na_adapter.drivers.base import Host
from na_adapter.settings import DomainSettings, NwdafSettings

# Says what it has found. Raises `CannotStart`, `Refused` or `Unavailable` with what is wrong.
Check = Callable[[], Awaitable[str]]

# With no session, this is all that a driver asks of its host.
_NO_HOST = cast(Host, SimpleNamespace(require_term=lambda: None))


async def check_files(settings: DomainSettings) -> None:
    """Read each secret and certificate, so that a standby does not first miss one when it is needed."""
    await make_driver(settings, _NO_HOST).aclose()
    if settings.network and settings.network.callbacks and settings.network.callbacks.tls:
        from na_adapter.transport.tls import server_context

        server_context(settings.network.callbacks.tls)
    if settings.nwdaf:
        from na_adapter.outlook.nwdaf import Nwdaf

        await Nwdaf(settings.nwdaf, settings).api.aclose()


def checks_of(settings: DomainSettings) -> dict[str, Check]:
    checks: dict[str, Check] = {settings.driver: partial(_check_network, settings)}
    if settings.network and settings.network.callbacks:
        checks["callbacks"] = partial(_check_callbacks, settings.network.callbacks)
    if settings.nwdaf:
        checks["nwdaf"] = partial(_check_nwdaf, settings.nwdaf, settings)
    return checks


async def _check_network(settings: DomainSettings) -> str:
    async with aclosing(make_driver(settings, _NO_HOST)) as driver:
        found = await driver.check()
    if unsent := settings.compute_only:
        found += f"; it is never asked for {', '.join(sorted(unsent))} (compute only)"
    return f"{settings.network.url}: {found}" if settings.network else found


async def _check_callbacks(settings: CallbackSettings) -> str:
    from na_adapter.transport.listener import check_listener

    return check_listener(settings)


async def _check_nwdaf(settings: NwdafSettings, domain: DomainSettings) -> str:
    from na_adapter.outlook.nwdaf import Nwdaf

    nwdaf = Nwdaf(settings, domain)
    async with aclosing(nwdaf.api):
        return f"{settings.url}: {await nwdaf.check()}"
