"""A vehicle that a test moves by hand, and a bridge that hears it on virtual time."""

import asyncio
import json
import time
import tomllib
from datetime import UTC, datetime

from capbroker import Client
from vda5050_bridge.bridge import Bridge
from vda5050_bridge.settings import FleetSettings

MINIMAL = """[vda5050]
driving = "telemetry"
vehicles = { "KIT.0001" = { ipv4 = "10.45.0.2" } }
actions = { pick = { profile = "video-hd", duration_s = 20 } }
"""
AGENT = "vda-KIT_2E0001"


def settings(**changes):
    return FleetSettings.model_validate(tomllib.loads(MINIMAL)["vda5050"] | changes)


def action(action_type, action_id, blocking="HARD"):
    return {"actionType": action_type, "actionId": action_id, "blockingType": blocking}


def node(name, x, *actions, released=True):
    position = {"x": x, "y": 0, "mapId": "hall"}
    return {"nodeId": name, "released": released, "nodePosition": position, "actions": list(actions)}


def errand():
    """10 m, a pick, and 30 m more."""
    return node("A", 0), node("B", 10, action("pick", "p1")), node("C", 40)


class Vehicle:
    """Each call returns after `send`, which takes a topic and a payload, has been awaited."""

    def __init__(self, send, name="KIT/0001", version="2.1.0"):
        self._send, self._version = send, version
        self._topic = f"{'vda5050' if self._is_3 else 'uagv'}/v{version[0]}/{name}"
        self.header_id, self.sent = 0, []
        self.state = {"orderId": "", "orderUpdateId": 0, "lastNodeId": "", "lastNodeSequenceId": 0}
        self.nodes, self.actions, self.instant = [], {}, {}

    @property
    def _is_3(self):
        return self._version.startswith("3")

    async def publish(self, kind, body):
        self.header_id += 1
        stamp = datetime.fromtimestamp(time.time(), UTC).isoformat()
        header = {"headerId": self.header_id, "timestamp": stamp, "version": self._version}
        self.sent.append((f"{self._topic}/{kind}", json.dumps(header | body).encode()))
        await self._send(*self.sent[-1])

    async def offer(self, order_id, *nodes, update=0, first=0, heard=True, **edge):
        nodes = [each | {"sequenceId": first + 2 * index} for index, each in enumerate(nodes)]
        edges = [
            {"edgeId": f"to-{each['nodeId']}", "sequenceId": each["sequenceId"] - 1, "released": each["released"]}
            | {"actions": each.pop("on_edge", []), **edge}
            for each in nodes[1:]
        ]
        self._order = {"orderId": order_id, "orderUpdateId": update, "nodes": nodes, "edges": edges}
        if heard:
            await self.publish("order", self._order)

    async def accept(self):
        order = self._order
        first, *later = order["nodes"]
        if order["orderUpdateId"]:
            self.nodes = [each for each in self.nodes if each["sequenceId"] <= first["sequenceId"]] + later
        else:
            self.nodes, self.actions = later, {}
            self.state |= {"lastNodeId": first["nodeId"], "lastNodeSequenceId": first["sequenceId"]}
        for each in (each for part in order["nodes"] + order["edges"] for each in part["actions"]):
            self.actions.setdefault(each["actionId"], each | {"actionStatus": "WAITING"})
        await self.report(orderId=order["orderId"], orderUpdateId=order["orderUpdateId"])

    async def take(self, order_id, *nodes, **more):
        await self.offer(order_id, *nodes, **more)
        await self.accept()

    async def arrive(self):
        reached = self.nodes.pop(0)
        await self.report(lastNodeId=reached["nodeId"], lastNodeSequenceId=reached["sequenceId"])

    async def act(self, **statuses):
        for action_id, status in statuses.items():
            (self.actions | self.instant)[action_id]["actionStatus"] = status
        await self.report()

    async def obey(self, action_type, action_id, status):
        self.instant[action_id] = action(action_type, action_id) | {"actionStatus": status}
        await self.report()

    async def cancel(self):
        self.nodes = []
        for each in self.actions.values():
            each["actionStatus"] = "FINISHED" if each["actionStatus"] == "FINISHED" else "FAILED"
        await self.obey("cancelOrder", "cancel", "FINISHED")

    async def emergency_stop(self, kind):
        await self.report(safetyState={"activeEmergencyStop" if self._is_3 else "eStop": kind, "fieldViolation": False})

    async def report(self, **changes):
        self.state |= changes
        ordered, instant = list(self.actions.values()), list(self.instant.values())
        lists = {"actionStates": ordered, "instantActionStates": instant}
        nodes = [{name: value for name, value in each.items() if name != "actions"} for each in self.nodes]
        edges = [{"edgeId": f"to-{each['nodeId']}", "sequenceId": each["sequenceId"] - 1} for each in self.nodes]
        body = self.state | {"nodeStates": nodes, "edgeStates": edges}
        await self.publish("state", body | (lists if self._is_3 else {"actionStates": ordered + instant}))


class Site:
    """The plant, with a bridge and a vehicle. Each message is followed by time enough for its effects."""

    def __init__(self, plant, version="2.1.0"):
        self.plant = plant
        self.vehicle = Vehicle(self.send, version=version)
        self.bridge = None

    @classmethod
    async def open(cls, plant, uplink_mbps=100, *, version="2.1.0", broker=None, **changes):
        await plant.open(uplink_mbps, broker=broker)
        site = cls(plant, version)
        site.settings = settings(**changes)
        await site.start()
        return site

    async def start(self):
        self._client = await Client(timeout_s=10).__aenter__()
        self.bridge = Bridge(self.settings, self._client)
        self._running = asyncio.create_task(self.bridge.run())
        self._running.add_done_callback(lambda task: task.cancelled() or self.plant.failures.append(task.exception()))
        await self.plant.wait()

    async def stop(self):
        self.bridge = None
        self._running.cancel()
        await asyncio.wait([self._running])
        await self._client.__aexit__()

    async def restart(self):
        await self.stop()
        await self.start()

    async def send(self, topic, payload):
        if self.bridge:
            self.bridge.hear(topic, payload)
        await self.plant.wait()

    async def idle(self, seconds):
        """The vehicle goes on as it is, and says so as often as the standard asks."""
        for _ in range(int(seconds // 25)):
            await self.plant.wait(25)
            await self.vehicle.report()
        await self.plant.wait(seconds % 25)

    async def commitments(self):
        return [each async for each in self.plant.client.commitments(AGENT)]

    async def only(self):
        (commitment,) = await self.commitments()
        return commitment

    async def live(self):
        (commitment,) = [each for each in await self.commitments() if not each.state.ended]
        return commitment

    async def plan(self):
        slots = (await self.live()).schedule
        return [(each.phase, each.profile, round((each.end - each.start).total_seconds())) for each in slots]

    async def story(self):
        return await self.plant.story(await self.only())

    @property
    def in_force(self):
        """The profiles that the network holds for the vehicle."""
        return [profile for key, profile in self.plant.flows().items() if not key.startswith("other")]
