"""Tries a domain's settings against its network, changing nothing there."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import aclosing
from functools import partial
from types import SimpleNamespace
from typing import cast

from capbroker.nats.connection import CannotStart
from na_adapter.api_settings import CallbackSettings
from na_adapter.drivers import make_driver
from na_adapter.drivers.base import Driver, Host
from na_adapter.rules.caution import Caution
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.settings import DomainSettings, NwdafSettings, PrometheusSettings

# Says what it has found. Raises `CannotStart`, `Refused` or `Unavailable` with what is wrong, or else a `Caution`.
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
    if settings.prometheus:
        from na_adapter.outlook.prometheus import Prometheus

        await Prometheus(settings.prometheus).api.aclose()


async def check_can_open(settings: DomainSettings, earlier: Iterable[DomainSettings], has_standby: bool) -> None:
    """Raise what opening the driver would, while the store and the streams are still as they were."""
    callbacks = settings.network.callbacks if settings.network else None
    for other in earlier:
        others = other.network.callbacks if other.network else None
        if callbacks and others and others.address == callbacks.address and others.tls != callbacks.tls:
            raise CannotStart(f"callbacks.tls: differs from that of another domain that listens on {others.address}")
        if shared := _interfaces(settings) & _interfaces(other):
            raise CannotStart(f"another domain shapes {min(shared)}; give each domain interfaces of its own")
    if has_standby:
        return  # It waits for its port, and a standby's gateway may not be up yet.
    if callbacks:
        from na_adapter.transport.listener import require_free

        require_free(callbacks.address)
    if settings.driver == "linux":
        try:
            await _check_network(settings)
        except Caution:
            pass
        except (Refused, Unavailable) as error:
            raise CannotStart(str(error)) from None


def _interfaces(settings: DomainSettings) -> set[str]:
    return {settings.linux.uplink, settings.linux.downlink} if settings.driver == "linux" and settings.linux else set()


def checks_of(settings: DomainSettings) -> dict[str, Check]:
    checks: dict[str, Check] = {settings.driver: partial(_check_network, settings)}
    if settings.network and settings.network.callbacks:
        checks["callbacks"] = partial(_check_callbacks, settings.network.callbacks)
    if settings.nwdaf:
        checks["nwdaf"] = partial(_check_nwdaf, settings.nwdaf, settings)
    if settings.prometheus:
        checks["prometheus"] = partial(_check_prometheus, settings.prometheus)
    return checks


async def _check_network(settings: DomainSettings) -> str:
    def worded(found: str) -> str:
        if unsent := settings.compute_only:
            found += f"; it is never asked for {', '.join(sorted(unsent))} (compute only)"
        return f"{settings.network.url}: {found}" if settings.network else found

    async with aclosing(make_driver(settings, _NO_HOST)) as driver:
        try:
            found = await driver.check()
        except Caution as caution:
            raise Caution(worded(str(caution))) from None
        if settings.driver in ("pcf", "nef"):
            await _check_is_served(driver, settings)
    return worded(found)


async def _check_is_served(driver: Driver, settings: DomainSettings) -> None:
    """All that a PCF, or a NEF with no subscriptions, has said so far is 404. So does a gateway with no route."""
    from na_adapter.drivers.remote import RemoteDriver
    from na_adapter.transport.probing import is_served

    assert isinstance(driver, RemoteDriver)
    base = "/".join(driver.collection.split("/")[:3])
    path = f"{driver.collection}/0" if settings.driver == "pcf" else driver.collection
    # Open5GS is known by its wording, and is best not sent what it does not expect.
    title = "Not found" if settings.driver == "pcf" and settings.pcf and settings.pcf.flavor == "open5gs" else ""
    if not await is_served(driver.api, base, path, title):
        raise Refused(f"everything under {base} gets the same 404; url must be the API root")


async def _check_callbacks(settings: CallbackSettings) -> str:
    from na_adapter.transport.listener import check_listener

    return check_listener(settings)


async def _check_nwdaf(settings: NwdafSettings, domain: DomainSettings) -> str:
    from na_adapter.outlook.nwdaf import Nwdaf

    nwdaf = Nwdaf(settings, domain)
    async with aclosing(nwdaf.api):
        return f"{settings.url}: {await nwdaf.check()}"


async def _check_prometheus(settings: PrometheusSettings) -> str:
    from na_adapter.outlook.prometheus import Prometheus

    prometheus = Prometheus(settings)
    async with aclosing(prometheus.api):
        return f"{settings.url}: {await prometheus.check()}"
