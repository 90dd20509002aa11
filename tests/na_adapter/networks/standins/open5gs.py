"""The PCF of Open5GS v2.8.0, towards both the application and the SMF. The recorded exchanges are replayed on it."""

import asyncio
from dataclasses import dataclass, field
from itertools import count

from tests.na_adapter.networks.standins.pcf import SESSIONS, address_of
from tests.na_adapter.networks.standins.server import Server, reply, route

POLICIES = "/npcf-smpolicycontrol/v1/sm-policies"
REFERENCES = {"video-4k": 2, "video-hd": 3, "video-sd": 4, "telemetry": 7}
# For each 5QI that has a rule, its maximum and its guaranteed rate.
RULES = {2: (20e6, 10e6), 3: (8e6, 4e6), 4: (2e6, 1e6), 7: (0, 0)}
MEDIA_TYPES = {"AUDIO": 1, "VIDEO": 2, "CONTROL": 5}


class Problem(Exception):
    pass


@dataclass
class App:
    pdu: dict
    notify_at: str
    # For each 5QI, the rule's ID and its flows.
    rules: dict = field(default_factory=dict)
    is_deleting: bool = False


def problem(status, title, pdu=None):
    title = f"[{pdu['supi']}:{pdu['pduSessionId']}] {title}" if pdu else title
    return reply(status, {"title": title, "status": status}, content_type="application/problem+json")


def bps(rate):
    amount, unit = (rate or "0 bps").split()
    return float(amount) * 1000 ** ["bps", "Kbps", "Mbps", "Gbps"].index(unit)


class Open5gs(Server):
    http2 = True

    def __init__(self, references=REFERENCES, **options):
        super().__init__(**options)
        self.references = references
        self.refused = set()
        self.names_owners = True
        self.has_aborted = False
        self.pushes = set()
        self.restart()

    def restart(self):
        self.pdus, self.apps, self._pdu_ids, self._app_ids = {}, {}, count(1), count(1)

    def attach(self, association):
        key = str(next(self._pdu_ids))
        self.pdus[key] = association
        return key

    @route("POST", POLICIES)
    async def associate(self, call):
        key, prefix = self.attach(call.body), call.body.get("ipv6AddressPrefix", "/128")
        if not prefix.endswith("/128"):
            return problem(400, f"Invalid ipv6AddressPrefix [{prefix}]", self.pdus.pop(key))
        return reply(201, {"sessRules": {"1": {"sessRuleId": "1"}}}, location=f"{self.url}{POLICIES}/{key}")

    @route("POST", f"{POLICIES}/([^/]+)/delete")
    async def release(self, call, key):
        pdu = self.pdus.pop(key)
        has_twin = any(each["supi"] == pdu["supi"] for each in self.pdus.values())
        for app_id, app in list(self.apps.items()):
            if app.pdu is pdu:
                self.has_aborted |= app.is_deleting
                self._push(self.call_back(f"{app.notify_at}/terminate", None))
                if not has_twin:
                    del self.apps[app_id]
        return reply(204)

    @route("POST", SESSIONS)
    async def create(self, call):
        context = call.body["ascReqData"]
        if "content-type" not in call.headers or not {"notifUri", "suppFeat"} <= context.keys():
            return problem(400, "cannot parse HTTP message")
        wanted = address_of(context), f"{address_of(context)}/128"
        bound = (
            each
            for each in self.pdus.values()
            if each.get("ipv4Address", "") in wanted[:1] or each.get("ipv6AddressPrefix") == wanted[1]
        )
        if (pdu := next(bound, None)) is None:
            return problem(404, "Not found")
        if "medComponents" not in context:
            return problem(400, "No AscReqData->MediaCompoenent", pdu)
        key, app = str(next(self._app_ids)), App(pdu, context["notifUri"])
        try:
            self._install(key, app, context["medComponents"])
        except Problem as error:
            return problem(*error.args, pdu)
        self.apps[key] = app
        return reply(201, {"ascReqData": context}, location=f"{self.url}{SESSIONS}/{key}")

    @route("PATCH", f"{SESSIONS}/([^/]+)", "read")
    async def change(self, call, key):
        if (app := self.apps.get(key)) is None:
            return problem(404, "Not found")
        owner = app.pdu if self.names_owners else None
        if "ascReqData" not in call.body:
            return problem(400, "No AscUpdateData", owner)
        if "medComponents" not in call.body["ascReqData"]:
            return problem(400, "No AscUpdateData->MediaCompoenent", owner)
        try:
            self._install(key, app, call.body["ascReqData"]["medComponents"])
        except Problem as error:
            return problem(*error.args, owner)
        return reply(200, {"ascReqData": call.body["ascReqData"]})

    @route("POST", f"{SESSIONS}/([^/]+)/delete")
    async def delete(self, call, key):
        """The session lasts until the SMF has answered. A second delete before that ends the process."""
        if (app := self.apps.get(key)) is None:
            return problem(404, "Not found")
        self.has_aborted |= app.is_deleting
        app.is_deleting = True

        async def remove():
            gone = {rule_id: None for rule_id, _ in app.rules.values()}
            await self._tell_smf(app, {"pccRules": gone, "qosDecs": gone})
            if self.apps.get(key) is app:
                del self.apps[key]

        self._push(remove())
        return reply(204)

    async def unknown(self, call):
        key, _, rest = call.path.removeprefix(f"{SESSIONS}/").partition("/")
        if call.path.startswith(POLICIES) or call.method == "PUT":
            return problem(400, "cannot parse HTTP message")
        if key not in self.apps:
            return problem(404, "Not found")
        return problem(400, "Invalid resource name") if rest else problem(405, "Invalid HTTP method")

    def _install(self, key, app, components):
        """No rule is taken away, and nothing is merged. The rules that patches add all have the session's ID."""
        rules, decisions = {}, {}
        for component in (each for each in components.values() if each and "medCompN" in each):
            five_qi = self._five_qi(component)
            parts = [each for each in component.get("medSubComps", {}).values() if "fNum" in each][:8]
            flows = [flow for part in parts for flow in part["fDescs"]]
            if len(flows) > 15:
                raise Problem(403, "install_flow() failed")
            rule_id, installed = app.rules.get(five_qi, (key if key in self.apps else f"a{key}-{five_qi}", []))
            is_new = flows and (not installed or not set(installed) <= set(flows))
            app.rules[five_qi] = rule_id, flows if is_new else installed
            rules[rule_id] = {"refQosData": [rule_id]} | ({"flowInfos": [*map(_flow_info, flows)]} if is_new else {})
            decisions[rule_id] = {"5qi": five_qi} | _rates(component, five_qi, flows)
        if rules:
            self._push(self._tell_smf(app, {"pccRules": rules, "qosDecs": decisions}))

    def _five_qi(self, component):
        if reference := component.get("qosReference"):
            if reference not in self.references or reference in self.refused:
                raise Problem(403, "Unknown qosReference")
            five_qi = self.references[reference]
        elif "medType" not in component:
            raise Problem(400, "Media-Type is Required")
        elif (five_qi := MEDIA_TYPES.get(component["medType"])) is None:
            raise Problem(400, "Unknown Media-Type")
        if five_qi not in RULES:
            raise Problem(403, "CHECK WEBUI")
        return five_qi

    async def _tell_smf(self, app, decision):
        await self.call_back(f"{app.pdu['notificationUri']}/update", {"smPolicyDecision": decision})

    def _push(self, work):
        """The PCF answers without waiting for the SMF."""
        task = asyncio.ensure_future(work)
        self.pushes.add(task)
        task.add_done_callback(self.pushes.discard)
        self.later(task)


def _flow_info(flow):
    _, direction, protocol, ends = flow.split(" ", 3)
    source, destination = ends.removeprefix("from ").split(" to ")
    if direction == "in":
        return {"flowDescription": f"permit out {protocol} from {destination} to {source}", "flowDirection": "UPLINK"}
    return {"flowDescription": flow, "flowDirection": "DOWNLINK"}


def _rates(component, five_qi, flows):
    rates = {}
    for side, direction in ("Ul", "in"), ("Dl", "out"):
        times = sum(flow.split()[1] == direction for flow in flows)
        most = bps(component.get(f"marBw{side}")) * (times if flows else 1)
        least = bps(component.get(f"mirBw{side}")) * times or most
        rates |= {f"maxbr{side}": most or RULES[five_qi][0], f"gbr{side}": least or RULES[five_qi][1]}
    return {name: f"{rate:.0f} bps" for name, rate in rates.items() if rate}


class Open5gsCore(Open5gs):
    """With its devices attached, and the controls that the other stand-ins have."""

    def __init__(self, **options):
        super().__init__(**options)
        self.forget()

    def in_force(self, address):
        names = {five_qi: name for name, five_qi in self.references.items()}
        apps = (app for app in self.apps.values() if app.pdu["ipv4Address"] == address and not app.is_deleting)
        return sorted(names[five_qi] for app in apps for five_qi in app.rules)

    @property
    def held(self):
        return len(self.apps)

    def forget(self):
        self.restart()
        for number in range(2, 30):
            self._attach_device(number)

    def plant(self, address, profile):
        [pdu] = (each for each in self.pdus.values() if each["ipv4Address"] == address)
        key, app = str(next(self._app_ids)), App(pdu, "")
        self._install(key, app, {"1": {"medCompN": 1, "qosReference": profile}})
        self.apps[key] = app

    async def terminate(self):
        """The first device loses its PDU session, and at once sets up another."""
        [key] = (key for key, each in self.pdus.items() if each["ipv4Address"] == "10.45.0.2")
        await self.release(None, key)
        self._attach_device(2)

    def _attach_device(self, number):
        ids = {"supi": f"imsi-00101{number:010}", "pduSessionId": 1, "notificationUri": ""}
        self.attach(ids | {"ipv4Address": f"10.45.0.{number}", "ipv6AddressPrefix": f"2001:db8::{number}/128"})
