"""A Network Agent written from the contract alone, whose holdings a test can tamper with."""

import json

from tests.support.samples import envelope


class ThirdParty:
    def __init__(self, stack, domain="default"):
        self.stack = stack
        self.domain = domain
        self.held = {}
        self.commands = []
        self.answers = self.lists = True

    async def start(self):
        await self.stack.raw.subscribe(f"qos.policy.*.*.{self.domain}", cb=self._on_command)
        await self.stack.raw.subscribe(f"qos.na.{self.domain}.reservations", cb=self._on_query)
        await self.publish()
        return self

    async def publish(self, *args, **kwargs):
        await self.stack.ask(f"qos.envelope.{self.domain}", envelope(*args, domain=self.domain, **kwargs))
        await self.stack.client.envelope(self.domain)

    async def answer(self, command):
        commitment_id, revision = command["commitment_id"], command["policy_revision"]
        reservation = {"commitment_id": commitment_id, "policy_revision": revision, "status": "reserved"}
        if command["action"] in ("activate", "switch"):
            reservation |= {"status": "applied", "profile": command["schedule"][0]["profile"]}
        self.held[commitment_id] = reservation
        if command["action"] == "release":
            del self.held[commitment_id]
        result = json.dumps({"policy_revision": revision, "ok": True}).encode()
        await self.stack.raw.publish(f"qos.net.{commitment_id}.{self.domain}.result", result)

    async def _on_command(self, message):
        self.commands.append(json.loads(message.data) | {"headers": message.headers})
        if self.answers:
            await self.answer(self.commands[-1])

    async def _on_query(self, message):
        if self.lists:
            after = json.loads(message.data)["after"] or ""
            page = [self.held[each] for each in sorted(self.held) if each > after][:2]
            reply = {"reservations": page, "next": page[-1]["commitment_id"] if page else None}
            await self.stack.raw.publish(message.reply, json.dumps(reply).encode())
