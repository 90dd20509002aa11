"""A NEF's AsSessionWithQoS. Like the test NEFs in the field, it has no PATCH, and answers 404 for an empty list."""

import json

from tests.na_adapter.networks.standins.pcf import BY_RATE, ThreeGpp, problem
from tests.na_adapter.networks.standins.server import reply, route

SUBSCRIPTIONS = "/3gpp-as-session-with-qos/v1/[^/]+/subscriptions"


def address_of(subscription):
    return subscription.get("ueIpv4Addr") or subscription.get("ueIpv6Addr")


def profile_of(subscription):
    return subscription.get("qosReference") or BY_RATE.get(subscription.get("tscQosReq", {}).get("reqGbrUl"))


class Nef(ThreeGpp):
    _address_of = staticmethod(address_of)

    def __init__(self, **options):
        super().__init__(**options)
        self.takes_dnn = self.takes_protocol_numbers = True

    def plant(self, address, profile):
        key = str(next(self._ids))
        self.sessions[key] = {"ueIpv4Addr": address, "notificationDestination": "http://127.0.0.1/x", "self": key}
        self.rules[key] = profile

    async def terminate(self):
        self.rules.clear()
        for key in list(self.sessions):
            await self.notify(key, "SESSION_TERMINATION")

    async def degrade(self, steps):
        for key, subscription in list(self.sessions.items()):
            applied = {}
            if steps:
                by_rates = [each["altQosParamSetRef"] for each in subscription.get("altQosReqs", ())]
                applied["appliedQosRef"] = self.rules[key] = (by_rates or subscription["altQoSReferences"])[steps - 1]
            await self.notify(key, "QOS_NOT_GUARANTEED", **applied)

    async def restore(self):
        for key, subscription in list(self.sessions.items()):
            self.rules[key] = profile_of(subscription)
            await self.notify(key, "QOS_GUARANTEED")

    async def notify(self, key, event, **details):
        subscription = self.sessions[key]
        if event in subscription.get("events", ()):
            body = {"transaction": subscription["self"], "eventReports": [{"event": event, **details}]}
            await self.call_back(subscription["notificationDestination"], body)

    @route("POST", SUBSCRIPTIONS)
    async def create(self, call):
        if malformed := self._malformed(call.body):
            return malformed
        if profile_of(call.body) not in self.known - self.refused:
            return problem(403, "REQUESTED_SERVICE_NOT_AUTHORIZED")
        key = str(next(self._ids))
        subscription = self.sessions[key] = call.body | {"self": f"{self.url}{call.path}/{key}"}
        await self._allocate(key)
        return reply(201, subscription, location=subscription["self"])

    @route("GET", SUBSCRIPTIONS, "list")
    async def read_all(self, call):
        wanted = [address for each in json.loads(call.query.get("ip-addrs", "[]")) for address in each.values()]
        found = [each for each in self.sessions.values() if not wanted or address_of(each) in wanted]
        return reply(200, found) if found else problem(404, "NOT_FOUND")

    @route("GET", f"{SUBSCRIPTIONS}/([^/]+)")
    async def read(self, call, key):
        return reply(200, self.sessions[key]) if key in self.sessions else problem(404, "NOT_FOUND")

    @route("PUT", f"{SUBSCRIPTIONS}/([^/]+)")
    async def change(self, call, key):
        if key not in self.sessions:
            return problem(404, "NOT_FOUND")
        if malformed := self._malformed(call.body):
            return malformed
        if profile_of(call.body) not in self.known - self.refused:
            return problem(403, "REQUESTED_SERVICE_NOT_AUTHORIZED")
        if not self.ignores_changes:
            self.sessions[key] = call.body | {"self": self.sessions[key]["self"]}
            await self._allocate(key)
        return reply(204)

    @route("DELETE", f"{SUBSCRIPTIONS}/([^/]+)")
    async def delete(self, call, key):
        if key not in self.sessions:
            return problem(404, "NOT_FOUND")
        self.rules.pop(key, None)
        await self.notify(key, "RELEASE_OF_BEARER")
        del self.sessions[key]
        return reply(204)

    def _malformed(self, subscription):
        if not self.takes_dnn and subscription.keys() & {"dnn", "snssai"}:
            return reply(400, {"detail": "dnn and snssai are not supported"})
        protocols = [rule.split()[2] for flow in subscription["flowInfo"] for rule in flow["flowDescriptions"]]
        if not self.takes_protocol_numbers and any(map(str.isdigit, protocols)):
            return reply(422, {"detail": [{"msg": "bad flow description"}]})
        return None

    async def _allocate(self, key):
        profile = profile_of(self.sessions[key])
        if profile in self.unallocatable:
            self.rules.pop(key, None)
            await self.notify(key, "FAILED_RESOURCES_ALLOCATION")
        else:
            self.rules[key] = profile
            if self.confirms:
                await self.notify(key, "SUCCESSFUL_RESOURCES_ALLOCATION")
