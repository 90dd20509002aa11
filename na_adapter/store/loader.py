"""Reads a domain's bookings from the store: first all that matter now, and then the rest in the order of their starts.

Until all are read, the ledger is exact up to its `known_until`, and whatever depends on a later time has to wait.
An envelope cannot wait, since the Broker sends nothing without one. So the store keeps a sketch of the ledger as the
last envelope showed it, and envelopes repeat the sketch's counts meanwhile.
"""

import asyncio
import time
from collections.abc import Callable
from functools import partial

from capbroker_runtime import clock
from capbroker_runtime.store.database import Database, persist
from capbroker_runtime.tasks import wait_for
from capbroker_runtime.telemetry.logs import log
from capbroker_schemas.envelope import Envelope
from na_adapter.rules.booking import NEAR_S, Booking
from na_adapter.rules.capacity import FOREVER
from na_adapter.rules.ledger import Claim, Ledger
from na_adapter.store.booking_repository import BookingRepository

# So many bookings are read before the first answer in any case. Most domains have fewer.
_AT_ONCE = 1000
# Commands and the renewal of leases get their turn between two pages.
_PAGE, _BREATH_S = 250, 0.001
# The start and its first answer take many round trips, and each would wait for a page. So they go first.
_HEAD_START_S = 0.5
# More than any capacity. What lies past the end of a sketch is shown as full.
_ALL = 2**62

Resume = Callable[[list[Booking]], None]


class Loader:
    def __init__(self, repository: BookingRepository, database: Database, ledger: Ledger) -> None:
        self._repository = repository
        self._database = database
        self._ledger = ledger
        self._after = 0.0, ""
        self._progress = asyncio.Event()
        self._is_awaited = asyncio.Event()
        # Those that have ended during the reading. A page that was on its way may still have them live.
        self._ended: set[str] = set()
        self._stand_in: Ledger | None = None
        self._sketch: list[Claim] = []
        self._sketch_is_new = asyncio.Event()
        # Set once there is a ledger that an envelope may show.
        self.is_formed = asyncio.Event()

    @property
    def shown(self) -> Ledger:
        """What an envelope's counts come from."""
        return self._stand_in or self._ledger

    async def read_what_is_near(self, resume: Resume) -> None:
        self._ledger.known_until = 0
        await self._repository.migrate()
        count = 0
        async for bookings in self._repository.live():
            resume(bookings)
            count += len(bookings)
        while self._ledger.known_until < (FOREVER if count < _AT_ONCE else clock.now() + NEAR_S):
            count += await self._read_page(resume)
            if count >= _AT_ONCE:
                self._sort_in()
            await asyncio.sleep(0)
        if not self._ledger.is_whole:
            self._stand_in_with(await persist(self._repository.sketch))

    async def read_the_rest(self, resume: Resume) -> None:
        if self._stand_in:
            await wait_for(self._is_awaited, _HEAD_START_S)
        began = time.monotonic()
        while not self._ledger.is_whole:
            await asyncio.sleep(_BREATH_S)
            await self._read_page(resume)
            self._sort_in()
        log.info("read all bookings", domain=self._repository.domain, seconds=round(time.monotonic() - began, 1))

    async def progress(self) -> None:
        self._is_awaited.set()
        await self._progress.wait()

    async def whole(self) -> None:
        while not self._ledger.is_whole:
            await self.progress()

    def note_ended(self, commitment_id: str) -> None:
        if not self._ledger.is_whole:
            self._ended.add(commitment_id)

    def note_published(self, envelope: Envelope, bookings: int) -> None:
        """Only a domain that is too large to be read at once needs a sketch."""
        if self._ledger.is_whole and bookings >= _AT_ONCE:
            spans = [(segment.start.timestamp(), segment.end.timestamp()) for segment in envelope.segments]
            self._sketch = [
                (resource, start, end, booked.peak(start, end))
                for resource, booked in self._ledger.booked.items()
                for start, end in spans
            ]
            self._sketch_is_new.set()

    async def keep_sketch_stored(self) -> None:
        while True:
            await self._sketch_is_new.wait()
            self._sketch_is_new.clear()
            await persist(partial(self._database.write, [self._repository.save_sketch(self._sketch)]))

    async def _read_page(self, resume: Resume) -> int:
        page = await persist(partial(self._repository.ahead, self._after, _PAGE))
        resume([booking for _, booking in page if booking.commitment_id not in self._ended])
        if page:
            start, last = page[-1]
            self._after = start, last.commitment_id
        self._ledger.known_until = self._after[0] if len(page) == _PAGE else FOREVER
        if self._ledger.is_whole:
            self._ended, self._stand_in = set(), None
            self.is_formed.set()
        self._progress.set()
        self._progress = asyncio.Event()
        return len(page)

    def _sort_in(self) -> None:
        for timeline in self._ledger.booked.values():
            timeline.level(0)  # The first question sorts in what was added, which is quick page by page.

    def _stand_in_with(self, sketch: list[Claim]) -> None:
        if sketch and {resource for resource, *_ in sketch} == self._ledger.booked.keys():
            ends_at = max(end for _, _, end, _ in sketch)
            self._stand_in = self._ledger.blank()
            self._stand_in.claim([*sketch, *((each, ends_at, FOREVER, _ALL) for each in self._ledger.booked)])
            self.is_formed.set()
