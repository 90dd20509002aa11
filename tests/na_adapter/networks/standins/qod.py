"""A Quality on Demand provider, with its catalogue."""

import time
from uuid import uuid4

from tests.na_adapter.networks.standins.server import Server, reply, route
from tests.support.samples import PROFILES, iso

SESSIONS = "/quality-on-demand/v1/sessions"


def error(status, code):
    return reply(status, {"status": status, "code": code, "message": "see the code"})


def ports(body, side):
    return set(body.get(side, {}).get("ports", range(1, 65536)))


class Qod(Server):
    def __init__(self, release="r3.2", **options):
        super().__init__(**options)
        self.release = release
        self.sessions = {}
        self.catalogue = {name: {"name": name, "status": "ACTIVE"} for name in PROFILES}
        self.refused = set()
        # The status that a create gives a profile, where that is not AVAILABLE.
        self.first_status = {}
        self.echoes_sink = True

    def in_force(self, address):
        self._expire()
        mine = (each for each in self.sessions.values() if _address(each) == address)
        return sorted(each["qosProfile"] for each in mine if each["qosStatus"] == "AVAILABLE")

    @property
    def held(self):
        return len(self.sessions)

    def forget(self):
        self.sessions.clear()

    def plant(self, address, profile):
        """Another program's session, made with the same credentials."""
        device = {"ipv4Address": {"publicAddress": address, "privateAddress": address}}
        flow = {"applicationServer": {"ipv4Address": "192.0.2.10"}, "applicationServerPorts": {"ports": [5004]}}
        session = {"sessionId": str(uuid4()), "device": device, **flow, "qosProfile": profile, "duration": 3600}
        self.sessions[session["sessionId"]] = session | {"qosStatus": "AVAILABLE", "started": time.time()}

    async def terminate(self):
        for session in list(self.sessions.values()):
            await self.set_status(session, "UNAVAILABLE", "NETWORK_TERMINATED")

    async def set_status(self, session, status, info=None):
        session.update(qosStatus=status, started=session.get("started") or time.time())
        session.update({"statusInfo": info} if info else {})
        await self.announce(session, status, info)

    async def announce(self, session, status, info=None):
        data = {"sessionId": session["sessionId"], "qosStatus": status} | ({"statusInfo": info} if info else {})
        event = {"id": str(uuid4()), "source": self.url, "specversion": "1.0", "time": iso(time.time()), "data": data}
        event["type"] = "org.camaraproject.quality-on-demand.v1.qos-status-changed"
        return await self.call_back(session.get("sink"), event, "application/cloudevents+json")

    @route("POST", SESSIONS)
    async def create(self, call):
        self._expire()
        body = call.body
        name = body["qosProfile"]
        if self.release != "r2.2" and not body.get("sink", "https://").startswith("https://"):
            return error(400, "INVALID_SINK")
        if "device" not in body:
            return error(422, "MISSING_IDENTIFIER")
        if name not in self.catalogue:
            return error(400, "INVALID_ARGUMENT")
        if name in self.refused or self.catalogue[name]["status"] != "ACTIVE":
            return error(422, "QUALITY_ON_DEMAND.QOS_PROFILE_NOT_APPLICABLE")
        if body["duration"] > self._longest_s(name):
            return error(400, "QUALITY_ON_DEMAND.DURATION_OUT_OF_RANGE")
        # A session that the network has terminated is in the way too, until it is deleted.
        if any(_overlap(each, body) for each in self.sessions.values()):
            return error(409, "CONFLICT")
        session = body | {"sessionId": str(uuid4()), "qosStatus": "REQUESTED"}
        self.sessions[session["sessionId"]] = session
        if (status := self.first_status.get(name, "AVAILABLE")) != "REQUESTED":
            # The event overtakes the answer.
            await self.set_status(session, status, "NETWORK_TERMINATED" if status == "UNAVAILABLE" else None)
        return reply(201, self._info(session))

    @route("GET", f"{SESSIONS}/([^/]+)")
    async def read(self, call, key):
        self._expire()
        return reply(200, self._info(self.sessions[key])) if key in self.sessions else error(404, "NOT_FOUND")

    @route("DELETE", f"{SESSIONS}/([^/]+)")
    async def delete(self, call, key):
        if (session := self.sessions.pop(key, None)) is None:
            return error(404, "NOT_FOUND")
        if session["qosStatus"] == "AVAILABLE":
            await self.announce(session, "UNAVAILABLE", "DELETE_REQUESTED")
            self.later(self.announce(session, "UNAVAILABLE", "DELETE_REQUESTED"))
        return reply(204)

    @route("POST", f"{SESSIONS}/([^/]+)/extend")
    async def extend(self, call, key):
        self._expire()
        if (session := self.sessions.get(key)) is None:
            return error(404, "NOT_FOUND")
        if session["qosStatus"] != "AVAILABLE":
            return error(409, "QUALITY_ON_DEMAND.SESSION_EXTENSION_NOT_ALLOWED")
        total_s = session["duration"] + call.body["requestedAdditionalDuration"]
        session["duration"] = min(total_s, self._longest_s(session["qosProfile"]))
        return reply(200, self._info(session))

    @route("POST", "/quality-on-demand/v1/retrieve-sessions", "list")
    async def retrieve(self, call):
        self._expire()
        if "device" not in call.body:
            return error(422, "MISSING_IDENTIFIER")
        return reply(
            200, [self._info(each) for each in self.sessions.values() if _address(each) == _address(call.body)]
        )

    @route("POST", "/qos-profiles/v1/retrieve-qos-profiles")
    async def profiles(self, call):
        return reply(200, list(self.catalogue.values()))

    def _longest_s(self, name):
        return self.catalogue[name].get("maxDuration", {"value": 86400})["value"]

    def _expire(self):
        for key, session in list(self.sessions.items()):
            if session["qosStatus"] == "AVAILABLE" and session["started"] + session["duration"] < time.time():
                self.later(self.announce(self.sessions.pop(key), "UNAVAILABLE", "DURATION_EXPIRED"))

    def _info(self, session):
        hidden = {"started", "device"} | (set() if self.echoes_sink else {"sink"})
        info = {key: value for key, value in session.items() if key not in hidden}
        if started := session.get("started"):
            info |= {"startedAt": iso(started), "expiresAt": iso(started + session["duration"])}
        return info


def _address(body):
    device = body["device"]
    return device.get("ipv4Address", {}).get("privateAddress") or device.get("ipv6Address") or device["phoneNumber"]


def _overlap(one, other):
    same_ends = _address(one) == _address(other) and one["applicationServer"] == other["applicationServer"]
    return same_ends and all(
        ports(one, side) & ports(other, side) for side in ("devicePorts", "applicationServerPorts")
    )
