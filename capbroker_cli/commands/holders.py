"""`capbroker list --at`: who holds a domain's capacity at some time. Only its Network Agent knows that."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, time

from capbroker import Client, Code, Refusal
from capbroker_schemas import subjects
from capbroker_schemas.holders import HolderPage, HoldersQuery
from capbroker_schemas.limits import MAX_PAGE_ITEMS


def read_time(text: str) -> datetime | None:
    """None is now. A time with no offset is local, as the tables give it, and one with no date is today's."""
    if text.lower() == "now":
        return None
    if ":" in text:
        with suppress(ValueError):
            of_day = time.fromisoformat(f"0{text}" if text[1:2] == ":" else text)
            return datetime.combine(datetime.now(UTC).astimezone(), of_day).astimezone()
        with suppress(ValueError, OverflowError):
            return datetime.fromisoformat(text.upper()).astimezone()
    advice = "write now, 14:05, '2030-05-06 14:05', or an RFC 3339 time"
    raise Refusal(Code.INVALID_REQUEST, f"--at: {text[:64]!r} is no time; {advice}")


async def read_holders(
    client: Client, domain: str, at: datetime | None, is_wanted: Callable[[str, str | None], bool]
) -> HolderPage:
    """All pages as one. `is_wanted` is given a holder's ID and device."""
    first = page = await _page(client, domain, HoldersQuery(at=at, limit=MAX_PAGE_ITEMS))
    if first.at < first.known_from:
        known_from = f"{first.known_from.astimezone():%Y-%m-%d %H:%M:%S}"
        advice = "for earlier times, read each commitment with `capbroker history ID`"
        raise Refusal(Code.INVALID_REQUEST, f"--at: the holders of {domain!r} are known from {known_from}; {advice}")
    holders = list(first.holders)
    while page.next:
        query = HoldersQuery(at=first.at, after=page.next, limit=MAX_PAGE_ITEMS, only_holders=True)
        page = await _page(client, domain, query)
        holders += page.holders
    wanted = [each for each in holders if is_wanted(each.commitment_id, each.device)]
    return first.model_copy(update={"holders": wanted, "next": None})


async def _page(client: Client, domain: str, query: HoldersQuery) -> HolderPage:
    subject = subjects.holders(subjects.token(domain, "domain"))
    try:
        return await client._caller.ask(HolderPage, subject, query)
    except Refusal as refusal:
        await client.envelope(domain)  # For a domain that does not exist, its refusal names those that do.
        if refusal.code is Code.INVALID_REQUEST and subject in refusal.message:  # NATS has denied it.
            raise
        message = (
            f"the Network Agent of {domain!r} is away, or does not say who holds its capacity ({refusal.message});"
            f" `capbroker list --domain {domain}` gives the Broker's commitments there"
        )
        raise Refusal(Code.UNAVAILABLE, message, refusal.retryable) from None
