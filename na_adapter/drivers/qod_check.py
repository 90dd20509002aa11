"""Finds out whether an address is Quality on Demand, without making a session."""

from uuid import uuid4

from na_adapter.rules.session import Refused
from na_adapter.transport.api import Api
from na_adapter.transport.probing import is_served


async def check_sessions(api: Api, base: str, *, can_list: bool, has_catalogue: bool) -> str | None:
    """Raises unless the API is there. Returns what is odd about it, if anything is."""
    unknown = f"{base}/sessions/{uuid4()}"
    answer = await api.call("GET", unknown)
    if answer.status not in (404, 500):
        raise _not_the_api(base) if answer.ok else api.error(answer)
    # A gateway may word its 404 as the API does, and a server that is broken answers 500 too. So it takes more.
    is_api = has_catalogue and not can_list  # On 0.10 the catalogue is part of the API.
    if can_list:
        listed = await api.call("POST", f"{base}/retrieve-sessions", {})
        # With no device named, the API itself objects, unless the token names one.
        is_api = isinstance(listed.body, list) if listed.ok else listed.status in (400, 422) and bool(listed.body)
    if answer.status == 404:
        if not (is_api or (answer.body and await is_served(api, base, unknown))):
            raise _not_the_api(base)
        return None
    if not (is_api or (has_catalogue and await is_served(api, base, unknown))):
        raise api.error(answer)
    return "it answers 500 for a session that it does not know, so one that has vanished looks like an outage"


async def check_without_token(api: Api, base: str) -> None:
    """Only a device has a token, and a check has no device. So the API can do no more than turn us away."""
    await api.check_ciba()
    answer = await api.call("GET", f"{base}/sessions/{uuid4()}")
    if answer.status not in (401, 403):
        raise _not_the_api(base) if answer.ok or answer.status == 404 else api.error(answer)


def _not_the_api(base: str) -> Refused:
    return Refused(
        f"nothing answers like Quality on Demand under {base or '/'}; url must be the API root, "
        "and version and path must be the operator's"
    )
