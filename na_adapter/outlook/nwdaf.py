"""QoS Sustainability forecasts from an NWDAF (3GPP TS 29.520).

They are fetched, not subscribed to: a subscription cannot be listed, so a crash would leak it.
"""

import json
from math import ceil

from capbroker_runtime import clock
from capbroker_schemas.fields import clock_time
from na_adapter.drivers.threegpp import bit_rate
from na_adapter.rules.envelopes import Forecast, Trouble
from na_adapter.rules.session import Refused
from na_adapter.settings import DOWNLINK, UPLINK, DomainSettings, NwdafSettings
from na_adapter.transport.api import Api
from na_adapter.transport.connections import Guard
from na_adapter.transport.documents import Json, member, number, objects, present, timestamp

_PATH = "/nnwdaf-analyticsinfo/v1/analytics"
# The window asked for must lie wholly in the future, also by the NWDAF's clock.
_LEAD_S = 5
# The 5QIs of TS 23.501 that have no guaranteed bit rate.
_NON_GBR = (5, 6, 7, 8, 9, 10, 69, 70, 79, 80)
# What an answer has beside its analytics.
_TIMES = {"start", "expiry", "timeStampGen"}
_FRAME = {*_TIMES, "anaMetaInfo", "suppFeat"}


class Nwdaf:
    def __init__(self, settings: NwdafSettings, domain: DomainSettings, guard: Guard = lambda: None) -> None:
        self._settings = settings
        self._domain = domain
        self._profiles = domain.network_profiles
        self.api = Api(settings, "nnwdaf-analyticsinfo", http2=True, guard=guard)

    async def forecast(self, profile: str) -> Forecast | None:
        """None if the NWDAF has no data."""
        settings, now = self._settings, clock.now()
        # It reaches as far as the last envelope that may be made of it.
        start, end = ceil(now) + _LEAD_S, ceil(now + _LEAD_S + settings.max_age_s + self._domain.planning_window_s)
        query = {
            "event-filter": {"networkArea": self._area(), "qosRequ": self._requirement(profile)},
            "tgt-ue": {"anyUe": True},
            "ana-req": {"startTs": clock_time(start), "endTs": clock_time(end)},
        }
        encoded = {"event-id": "QOS_SUSTAINABILITY", **{key: json.dumps(value) for key, value in query.items()}}
        answer = await self.api.call("GET", _PATH, query=encoded)
        if (
            answer.status == 204
            or (answer.ok and answer.body == {})
            or member(answer.body, "cause") == "UNAVAILABLE_DATA"
        ):
            return None
        if not answer.ok:
            raise self.api.error(answer)
        infos = objects(answer.body, "qosSustainInfos")
        if not isinstance(answer.body, dict) or infos != answer.body.get("qosSustainInfos", []):
            raise Refused("the NWDAF's answer is not a QoS Sustainability forecast")
        if not infos and not _is_all_clear(answer.body):
            return None

        troubles = []
        for info in infos:
            since, percent = timestamp(info, "startTs") or start, number(info, "confidence")
            likelihood = 1.0 if percent is None else min(percent / 100, 1)
            left = None if likelihood >= settings.gap_confidence else round(1 - likelihood, 6)
            # Trouble at the window's start is taken to have begun already.
            troubles.append(Trouble(since if since > start else 0, timestamp(info, "endTs") or end, left))
        valid_until = min(now + settings.max_age_s, timestamp(answer.body, "expiry") or end)
        return Forecast(valid_until, settings.confidence, tuple(troubles)) if valid_until > clock.now() else None

    async def check(self) -> str:
        missing = [each for each in self._profiles if await self.forecast(each) is None]
        if len(missing) == len(self._profiles) and self._settings.unknown == "omit":
            raise Refused("the NWDAF answers, but has no data for this area, so no profile would be offered")
        return f"it has no data for {', '.join(missing)}" if missing else "it has a forecast for every profile"

    def _area(self) -> Json:
        mcc, mnc = self._settings.plmn.split("-")
        plmn = {"mcc": mcc, "mnc": mnc}
        return present(
            tais=[{"plmnId": plmn, "tac": each} for each in self._settings.tacs],
            ncgis=[{"plmnId": plmn, "nrCellId": each} for each in self._settings.cells],
        )

    def _requirement(self, profile: str) -> Json:
        five_qi = self._settings.five_qis.get(profile, self._settings.five_qi)
        needs = {} if five_qi in _NON_GBR else self._profiles[profile]
        return {
            "5qi": five_qi,
            **present(gfbrUl=bit_rate(needs.get(UPLINK, 0)), gfbrDl=bit_rate(needs.get(DOWNLINK, 0))),
        }


def _is_all_clear(answer: Json) -> bool:
    """Whether an answer that lists no trouble is a forecast at all. The schema has it leave out an empty list."""
    members = {key for key, value in answer.items() if value}
    return members <= _FRAME and ("qosSustainInfos" in answer or bool(members & _TIMES))
