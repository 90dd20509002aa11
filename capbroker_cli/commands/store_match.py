"""For `check`: whether the stores are those of the services that use this NATS. A mistyped one looks like a new one."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from pathlib import PurePath

from capbroker.nats.connection import BUS_ERRORS, CannotStart
from capbroker.nats.context import without_secrets
from capbroker_cli.stores.identity import Identity, identify
from capbroker_runtime.bus.bus import Bus
from capbroker_runtime.bus.streams import StreamSettings, log_owner
from capbroker_schemas import subjects

_ANSWER_S = 2.0


async def mismatches(url: str, stores: Collection[str], domains: Collection[str]) -> dict[str, tuple[str, bool]]:
    """For each doubtful store, what is wrong with it, and whether its service would be sure to refuse it."""
    bus = Bus(StreamSettings(), on_closed=lambda error: None)
    await bus.open(url, "capbroker check")
    try:
        owner = await log_owner(bus.jetstream)
        identities: dict[str, Identity] = dict(zip(stores, await asyncio.gather(*map(identify, stores)), strict=True))
        has_brokers = any(each.broker_id for each in identities.values())
        found = {}
        for store, identity in identities.items():
            if owner and identity.broker_id not in (None, owner):
                fault = "is a Broker's store, but the Broker of this NATS has another", True
            elif not identity.is_blank:
                continue
            elif owner and not has_brokers and "adapter" not in PurePath(store).name.lower():
                fault = "holds no store, but the Broker of this NATS has one", True
            elif domain := await _first_served(bus, domains):
                # With no Broker on this NATS yet, the store may be meant for the first.
                if not (owner or has_brokers or "adapter" in PurePath(store).name.lower()):
                    continue
                fault = f"holds no store, but the adapter that serves {domain!r} has one", True
            elif owner:
                fault = "holds no store, though this NATS is in use, which is right only for a new adapter", False
            else:
                continue
            found[store] = f"{without_secrets(store)}: {fault[0]}; check --store or --data", fault[1]
        return found
    except BUS_ERRORS as error:
        raise CannotStart(f"cannot ask NATS which store it belongs to: {error}") from None
    finally:
        await bus.close()


async def _first_served(bus: Bus, domains: Collection[str]) -> str | None:
    for domain in domains:
        with suppress(*BUS_ERRORS):
            await bus.request(subjects.usage(domain), b'{"past_s":0,"ahead_s":1}', _ANSWER_S)
            return domain
    return None
