"""What the network itself says that it can carry: the operator's catalogue, and an NWDAF's forecasts."""

import asyncio
from collections.abc import Collection
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from capbroker_runtime import clock
from capbroker_runtime.tasks import Tasks, wait_for
from capbroker_runtime.telemetry.logs import log
from na_adapter.drivers.base import Driver
from na_adapter.rules.envelopes import Forecast
from na_adapter.rules.session import Refused, Unavailable
from na_adapter.settings import DomainSettings

if TYPE_CHECKING:
    from na_adapter.outlook.nwdaf import Nwdaf

# Stands for the catalogue among the sources, which are otherwise named for their profiles.
_CATALOGUE = ""
_CATALOGUE_S = 60.0
_RETRY_S = 5.0
_MIN_PAUSE_S = 0.5


class Outlook:
    def __init__(self, domain: str, settings: DomainSettings) -> None:
        self._domain = domain
        self._settings = settings
        self._carried = settings.network_profiles.keys()
        self._offered: Collection[str] = self._carried
        self._certain = dict.fromkeys(settings.compute_only, Forecast())
        self._forecasts: dict[str, Forecast] = {}
        self._unasked = {_CATALOGUE, *(self._carried if settings.nwdaf else ())}
        self.catalogue_is_doubted = asyncio.Event()
        # Set once every source has been asked. An envelope before that would withdraw profiles for no reason.
        self.is_formed = asyncio.Event()

    def start(self, driver: Driver, tasks: Tasks, resources: AsyncExitStack) -> None:
        if self._settings.nwdaf:
            from na_adapter.outlook.nwdaf import Nwdaf

            nwdaf = Nwdaf(self._settings.nwdaf, self._settings, driver.host.require_term)
            resources.push_async_callback(nwdaf.api.aclose)
            for profile in self._carried:
                tasks.spawn(self._follow_forecast(nwdaf, profile, self._settings.nwdaf.poll_s))
        tasks.spawn(self._follow_catalogue(driver))

    def at(self, now: float) -> dict[str, Forecast]:
        """The profiles to list. With no NWDAF each is certain; with one, no forecast is never good news."""
        nwdaf = self._settings.nwdaf
        unknown = Forecast() if nwdaf is None else Forecast(confidence=0) if nwdaf.unknown == "list" else None
        known = {profile: forecast for profile, forecast in self._forecasts.items() if forecast.valid_until > now}
        return self._certain | {each: forecast for each in self._offered if (forecast := known.get(each, unknown))}

    async def _follow_catalogue(self, driver: Driver) -> None:
        while True:
            self.catalogue_is_doubted.clear()
            pause_s = _CATALOGUE_S
            try:
                offered = await driver.read_catalogue()
                self._offered = self._carried if offered is None else offered
            except (Refused, Unavailable) as error:
                log.warning("cannot read the catalogue", domain=self._domain, reason=str(error))
                pause_s = _RETRY_S
            self._note_asked(_CATALOGUE)
            await asyncio.sleep(_MIN_PAUSE_S)
            await wait_for(self.catalogue_is_doubted, pause_s)

    async def _follow_forecast(self, nwdaf: "Nwdaf", profile: str, poll_s: float) -> None:
        while True:
            pause_s = poll_s
            try:
                if forecast := await nwdaf.forecast(profile):
                    self._forecasts[profile] = forecast
                    pause_s = min(poll_s, max((forecast.valid_until - clock.now()) / 2, _MIN_PAUSE_S))
                elif self._forecasts.pop(profile, None) or profile in self._unasked:
                    log.warning("the NWDAF has no data", domain=self._domain, profile=profile)
            except (Refused, Unavailable) as error:  # The last forecast stands until it expires.
                log.warning("cannot read a forecast", domain=self._domain, profile=profile, reason=str(error))
                pause_s = min(poll_s, _RETRY_S)
            self._note_asked(profile)
            await asyncio.sleep(pause_s)

    def _note_asked(self, source: str) -> None:
        self._unasked.discard(source)
        if not self._unasked:
            self.is_formed.set()
