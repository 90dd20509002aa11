"""A PCF that follows TS 29.514, and one that behaves as free5GC's source reads."""

from itertools import count

from tests.na_adapter.networks.standins.server import Server, reply, route
from tests.support.samples import PROFILES

SESSIONS = "/npcf-policyauthorization/v1/app-sessions"
# The default profiles, by their uplink rate.
BY_RATE = {"500 Kbps": "telemetry", "4 Mbps": "video-sd", "10 Mbps": "video-hd", "30 Mbps": "video-4k"}


def problem(status, cause, **headers):
    return reply(status, {"status": status, "cause": cause}, content_type="application/problem+json", **headers)


def merged(target, patch):
    if not isinstance(patch, dict):
        return patch
    target = target if isinstance(target, dict) else {}
    both = target | {key: merged(target.get(key), value) for key, value in patch.items()}
    return {key: value for key, value in both.items() if value is not None}


def address_of(context):
    return context.get("ueIpv4") or context.get("ueIpv6")


class ThreeGpp(Server):
    """The sessions and rules that a PCF and a NEF both keep. Each says where a session has its address."""

    def __init__(self, **options):
        super().__init__(**options)
        self.sessions = {}
        # For each session, the profile that the radio carries.
        self.rules = {}
        self.known = set(PROFILES)
        self.refused = set()
        # Profiles that are accepted, and then found not to fit.
        self.unallocatable = set()
        self.confirms = True
        self.ignores_changes = False
        self._ids = count(1)

    def in_force(self, address):
        return sorted(rule for key, rule in self.rules.items() if self._address_of(self.sessions[key]) == address)

    @property
    def held(self):
        return len(self.sessions)

    def forget(self):
        """As a restart does. The IDs begin again."""
        self.sessions, self.rules, self._ids = {}, {}, count(1)


class Pcf(ThreeGpp):
    http2 = True
    _address_of = staticmethod(address_of)

    def __init__(self, **options):
        super().__init__(**options)
        self.detached = set()
        self.unknown_events = set()
        self.redirects_duplicates = False

    def plant(self, address, profile):
        key = self._new_id(address)
        component = {"medCompN": 1, "qosReference": profile}
        self.sessions[key] = {"ueIpv4": address, "notifUri": "http://127.0.0.1/x", "medComponents": {"1": component}}
        self.rules[key] = profile

    async def terminate(self):
        """The context stays until the application deletes it."""
        self.rules.clear()
        for key, context in list(self.sessions.items()):
            cause = {"termCause": "ALL_SDF_DEACTIVATION", "resUri": self._location(key)}
            await self.call_back(context["notifUri"] + self._suffix("terminate"), cause)

    async def degrade(self, steps):
        """The radio moves down the list that it was given, or, with None, meets nothing on it."""
        for key, context in list(self.sessions.items()):
            report = {"notifType": "NOT_GUARANTEED"}
            if steps:
                component = context["medComponents"]["1"]
                by_rates = [each["altQosParamSetRef"] for each in component.get("altSerReqsData", ())]
                self.rules[key] = (by_rates or component["altSerReqs"])[steps - 1]
                report = {"notifType": "GUARANTEED", "altSerReq": self.rules[key]}
            await self.notify(key, "QOS_NOTIF", qncReports=[report])

    async def restore(self):
        for key, context in list(self.sessions.items()):
            self.rules[key] = self._profile(context)
            await self.notify(key, "QOS_NOTIF", qncReports=[{"notifType": "GUARANTEED"}])

    async def notify(self, key, event, **details):
        subscription = self.sessions[key].get("evSubsc", {"events": []})
        if any(each["event"] == event for each in subscription["events"]):
            body = {"evSubsUri": f"{self._location(key)}/events-subscription", "evNotifs": [{"event": event}]}
            await self.call_back(subscription["notifUri"] + self._suffix("notify"), body | details)

    @route("POST", SESSIONS)
    async def create(self, call):
        context = call.body["ascReqData"]
        if any(each["event"] in self.unknown_events for each in context.get("evSubsc", {}).get("events", ())):
            return problem(400, "INVALID_MSG_FORMAT")
        if address_of(context) in self.detached:
            return problem(500, "PDU_SESSION_NOT_AVAILABLE")
        if self._profile(context) not in self.known - self.refused:
            return problem(403, "REQUESTED_SERVICE_NOT_AUTHORIZED")
        if self.redirects_duplicates:
            for key, other in self.sessions.items():
                if address_of(other) == address_of(context):
                    return reply(303, location=self._location(key))
        key = self._new_id(address_of(context))
        self.sessions[key] = context
        await self._allocate(key)
        return reply(201, self._shown(key), location=self._location(key))

    @route("GET", f"{SESSIONS}/([^/]+)")
    async def read(self, call, key):
        return reply(200, self._shown(key)) if key in self.sessions else self._not_found()

    @route("PATCH", f"{SESSIONS}/([^/]+)")
    async def change(self, call, key):
        if key not in self.sessions:
            return self._not_found()
        if call.headers["content-type"] != "application/merge-patch+json":
            return reply(415)
        context = merged(self.sessions[key], call.body["ascReqData"])
        if self._profile(context) not in self.known - self.refused:
            return problem(403, "REQUESTED_SERVICE_NOT_AUTHORIZED")
        if not self.ignores_changes:
            self.sessions[key] = context
            await self._allocate(key)
        return reply(204)

    @route("POST", f"{SESSIONS}/([^/]+)/delete")
    async def delete(self, call, key):
        if key not in self.sessions:
            return self._not_found()
        self._remove_rule(key)
        del self.sessions[key]
        return reply(204)

    async def _allocate(self, key):
        """The event overtakes the answer."""
        profile = self._profile(self.sessions[key])
        if profile in self.unallocatable:
            reports = [{"mcResourcStatus": "ACTIVE" if key in self.rules else "INACTIVE"}]
            await self.notify(key, "FAILED_RESOURCES_ALLOCATION", failedResourcAllocReports=reports)
        else:
            self.rules[key] = profile
            if self.confirms:
                await self.notify(key, "SUCCESSFUL_RESOURCES_ALLOCATION")

    def _profile(self, context):
        component = context["medComponents"]["1"]
        return component.get("qosReference") or BY_RATE.get(component.get("mirBwUl"))

    def _remove_rule(self, key):
        self.rules.pop(key, None)

    def _shown(self, key):
        return {"ascReqData": self.sessions[key], "ascRespData": {"suppFeat": self.sessions[key].get("suppFeat", "0")}}

    def _new_id(self, address):
        return str(next(self._ids))

    def _location(self, key):
        return f"{self.url}{SESSIONS}/{key}"

    def _suffix(self, name):
        return f"/{name}"

    def _not_found(self):
        return problem(404, "APPLICATION_SESSION_CONTEXT_NOT_FOUND")


class Free5gc(Pcf):
    """As of v1.4.5, which appends nothing to a callback's address."""

    async def degrade(self, steps):
        for key in list(self.sessions):
            await self.notify(key, "QOS_NOTIF")

    @route("PATCH", f"{SESSIONS}/([^/]+)")
    async def change(self, call, key):
        """A wrapped patch changes no QoS, and a bare one leaves the old rule. Either cancels the events."""
        if key not in self.sessions:
            return self._not_found()
        self.sessions[key].pop("evSubsc", None)
        if "medComponents" in call.body:
            stray = f"{key}-stray"
            self.sessions[stray], self.rules[stray] = self.sessions[key], self.rules[key]
            self.rules[key] = self._profile(call.body)
        return reply(200, self._shown(key))

    async def _allocate(self, key):
        if not any(twin in self.rules for twin in self._twins(key)):
            await super()._allocate(key)

    def _remove_rule(self, key):
        for twin in self._twins(key):
            self.rules.pop(twin, None)

    def _twins(self, key):
        """Sessions with the same flows share one rule."""
        flows = {key: each["medComponents"]["1"].get("medSubComps") for key, each in self.sessions.items()}
        return [other for other in flows if other == key or (flows[other] and flows[other] == flows[key])]

    def _profile(self, context):
        component = context["medComponents"]["1"]
        has_rates = component.get("medType") in ("AUDIO", "VIDEO", "APPLICATION")
        return BY_RATE.get(component.get("mirBwUl")) if has_rates else None

    def _new_id(self, address):
        return f"imsi-00101{address.replace('.', '').replace(':', '')}-{next(self._ids)}"

    def _suffix(self, name):
        return ""
