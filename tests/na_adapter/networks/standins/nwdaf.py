"""An NWDAF that answers queries for QoS Sustainability."""

import json
import time
from datetime import datetime

from tests.na_adapter.networks.standins.pcf import BY_RATE, problem
from tests.na_adapter.networks.standins.server import Server, reply, route
from tests.support.samples import iso


class Nwdaf(Server):
    http2 = True

    def __init__(self, **options):
        super().__init__(**options)
        # For each profile that there is data on: the start, end and confidence of each threshold crossing.
        self.crossings = {profile: [] for profile in BY_RATE.values()}
        self.life_s = 3600

    @route("GET", "/nnwdaf-analyticsinfo/v1/analytics")
    async def read(self, call):
        if datetime.fromisoformat(json.loads(call.query["ana-req"])["startTs"]).timestamp() < time.time() - 60:
            return problem(400, "BOTH_STAT_PRED_NOT_ALLOWED")
        crossings = self.crossings.get(BY_RATE.get(json.loads(call.query["event-filter"])["qosRequ"].get("gfbrUl")))
        if crossings is None:
            return reply(204)
        infos = [
            {"startTs": iso(start), "endTs": iso(end), "qosFlowRetThd": {"relFlowRatio": 1}, "confidence": confidence}
            for start, end, confidence in crossings
        ]
        times = {"timeStampGen": iso(time.time()), "expiry": iso(time.time() + self.life_s)}
        return reply(200, times | ({"qosSustainInfos": infos} if infos else {}))
