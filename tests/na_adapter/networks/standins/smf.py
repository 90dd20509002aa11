"""Plays the SMF towards a PCF: sets up PDU sessions, and keeps the rules that it is sent."""

from collections import defaultdict

import httpx

from tests.na_adapter.networks.standins.open5gs import POLICIES
from tests.na_adapter.networks.standins.server import Server, reply, route


class Smf(Server):
    http2 = True

    def __init__(self):
        super().__init__()
        self.rules = defaultdict(dict)

    async def attach(self, pcf_url, number):
        """Sets up the PDU session of 10.45.0.<number>, and returns the address that releases it."""
        association = {
            "supi": f"imsi-00101{number:010}",
            "pduSessionId": 1,
            "pduSessionType": "IPV4",
            "dnn": "internet",
            "sliceInfo": {"sst": 1},
            "notificationUri": f"{self.url}/{number}",
            "ipv4Address": f"10.45.0.{number}",
        }
        key = (await _post(pcf_url + POLICIES, association)).headers["location"].rpartition("/")[2]
        return f"{pcf_url}{POLICIES}/{key}/delete"

    async def release(self, address, number):
        self.rules[number].clear()
        await _post(address, {})

    @route("POST", "/([0-9]+)/update")
    async def update(self, call, number):
        rules, decision = self.rules[int(number)], call.body["smPolicyDecision"]
        for key, rule in decision.get("pccRules", {}).items():
            if rule is None:
                rules.pop(key, None)
            else:
                rules[key] = rules.get(key, {}) | rule | decision["qosDecs"][rule["refQosData"][0]]
        return reply(204)


async def _post(url, body):
    async with httpx.AsyncClient(http1=False, http2=True, verify=False, trust_env=False, timeout=60) as client:
        return (await client.post(url, json=body)).raise_for_status()
