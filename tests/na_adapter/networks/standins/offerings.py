"""Quality on Demand as operators offer it: in older versions, under other paths, and behind other credentials."""

import json
import re
import time
from dataclasses import replace

from tests.na_adapter.networks.standins.qod import Qod, error
from tests.na_adapter.networks.standins.server import Server, reply, route

_MEMBERS = {"device", "applicationServer", "devicePorts", "applicationServerPorts", "qosProfile", "duration"}


class Offering(Qod):
    """Versions 0.11 and 1, which differ in nothing that the driver sends."""

    callback = "sink"

    def __init__(self, path="/quality-on-demand/v1", catalogue="/qos-profiles/v1", **options):
        super().__init__("r2.2", **options)
        self._routes = [
            (method, re.compile(moved), *rest)
            for method, pattern, *rest in self._routes
            for moved in [pattern.pattern.replace("/quality-on-demand/v1", path).replace("/qos-profiles/v1", catalogue)]
        ]
        # The headers that each request needs.
        self.keys = {}
        # For three-legged tokens: the login hint of each, and the device that a hint stands for.
        self.subjects, self.devices = None, {}

    async def _receive(self, request):
        if any(request.headers.get(name) != value for name, value in self.keys.items()):
            return reply(403, {"message": f"not subscribed: {[request.headers.get(name) for name in self.keys]}"})
        return await super()._receive(request)

    @route("POST", "/quality-on-demand/v1/sessions")
    async def create(self, call):
        if call.body.keys() - {*_MEMBERS, self.callback}:
            return error(400, "INVALID_ARGUMENT")
        return await self._identified(call, super().create)

    @route("POST", "/quality-on-demand/v1/retrieve-sessions", "list")
    async def retrieve(self, call):
        return await self._identified(call, super().retrieve)

    @route("GET", "/quality-on-demand/v1/sessions/([^/]+)")
    async def read(self, call, key):
        return self._forbidden(call, key) or await super().read(call, key)

    @route("DELETE", "/quality-on-demand/v1/sessions/([^/]+)")
    async def delete(self, call, key):
        return self._forbidden(call, key) or await super().delete(call, key)

    @route("POST", "/quality-on-demand/v1/sessions/([^/]+)/extend")
    async def extend(self, call, key):
        return self._forbidden(call, key) or await super().extend(call, key)

    def _subject(self, call):
        return self.devices[self.subjects[call.headers["authorization"].removeprefix("Bearer ")]]

    async def _identified(self, call, work):
        if self.subjects is None:
            return await work(call)
        if "device" in call.body:
            return error(422, "UNNECESSARY_IDENTIFIER")
        device = {"ipv4Address": {"privateAddress": self._subject(call)}}
        return await work(replace(call, raw=json.dumps(call.body | {"device": device}).encode()))

    def _forbidden(self, call, key):
        if self.subjects is None or key not in self.sessions:
            return None
        owner = self.sessions[key]["device"]["ipv4Address"]["privateAddress"]
        return None if owner == self._subject(call) else error(403, "PERMISSION_DENIED")


class EarlyOffering(Offering):
    """Version 0.10: a `webhook`, times as numbers, its own catalogue, no listing, and always a `device`."""

    callback = "webhook"

    def __init__(self, path="/qod/v0", **options):
        super().__init__(path, **options)
        self._routes = [each for each in self._routes if each[2] not in ("list", "profiles")]

    @route("GET", "/quality-on-demand/v1/qos-profiles")
    async def own_profiles(self, call):
        return await self.profiles(call)

    @route("POST", "/quality-on-demand/v1/sessions/([^/]+)/extend")
    async def extend(self, call, key):
        is_allowed = call.body["requestedAdditionalDuration"] < 86400
        return await super().extend(call, key) if is_allowed else error(400, "OUT_OF_RANGE")

    async def announce(self, session, status, info=None):
        return await super().announce(
            session | {"sink": session.get("webhook", {}).get("notificationUrl")}, status, info
        )

    async def _identified(self, call, work):
        if "device" not in call.body:
            return error(400, "INVALID_ARGUMENT")
        if self.subjects is not None and call.body["device"]["ipv4Address"]["privateAddress"] != self._subject(call):
            return error(403, "PERMISSION_DENIED")
        return await work(call)

    def _info(self, session):
        started = int(session.get("started") or time.time())
        info = {key: value for key, value in session.items() if key not in ("started", "statusInfo")}
        return info | {"startedAt": started, "expiresAt": started + session["duration"]}


class Gateway(Server):
    """It has no route to anything."""

    def __init__(self, answer):
        super().__init__()
        self._answer_to = answer

    async def unknown(self, call):
        return self._answer_to(call)
