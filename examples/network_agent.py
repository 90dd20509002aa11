"""A Network Agent for the domain `yard`, with nothing but nats-py. Run it beside `capbroker up`.

It books each commitment's most demanding phase until the release, and prints where a real one would call its network.
It keeps nothing on disk: after a restart, the Broker's State Synchronizer sends again what is missing.
"""

import asyncio
import json
import os
from datetime import UTC, datetime, timedelta

import nats

DOMAIN = "yard"
CAPACITY_MBPS = 40
PROFILE_MBPS = {"telemetry": 0.5, "video-sd": 4, "video-hd": 10, "video-4k": 30}
PAGE = 1000

booked = {}  # Mbit/s, by commitment ID.
reservations = {}
results = {}  # The last final answer for each ID. It outlives a release, so that a late reserve brings nothing back.


def envelope():
    now, free = datetime.now(UTC), CAPACITY_MBPS - sum(booked.values())
    # A profile is listed even with no room. Leaving it out would withdraw it from those who use it.
    profiles = {name: {"available": int(free // mbps)} for name, mbps in PROFILE_MBPS.items()}
    return {
        "envelope_id": f"{DOMAIN}-{now.timestamp()}",
        "domain": DOMAIN,
        "issued_at": now.isoformat(),
        "valid_until": (now + timedelta(seconds=60)).isoformat(),
        "segments": [{"start": now.isoformat(), "end": (now + timedelta(days=1)).isoformat(), "profiles": profiles}],
    }


def answer(command):
    who, revision = command["commitment_id"], command["policy_revision"]
    latest = results[who]["policy_revision"] if who in results else -1
    if revision < latest:
        return {"policy_revision": revision, "ok": False, "code": "superseded", "latest": latest}
    if revision > latest:
        if command["not_after"] and datetime.fromisoformat(command["not_after"]) < datetime.now(UTC):
            return {"policy_revision": revision, "ok": False, "code": "expired"}
        results[who] = {"policy_revision": revision} | carry_out(who, command)
    return results[who]


def carry_out(who, command):
    profile = None
    if command["action"] == "release":
        booked.pop(who, None)
        reservations.pop(who, None)
    else:
        mbps = max(PROFILE_MBPS.get(slot["profile"], float("inf")) for slot in command["schedule"])
        if sum(booked.values()) - booked.get(who, 0) + mbps > CAPACITY_MBPS:
            return {"ok": False, "code": "refused", "reason": f"the {DOMAIN} has no room for {mbps} Mbit/s"}
        if command["action"] != "reserve":
            profile = next(slot["profile"] for slot in command["schedule"] if slot["phase"] == command["phase"])
        booked[who] = mbps
        reservations[who] = {
            "commitment_id": who,
            "policy_revision": command["policy_revision"],
            "status": "applied" if profile else "reserved",
            "profile": profile,
        }
    print(command["action"], who, profile or "-", flush=True)
    return {"ok": True, "profile": profile, "confirmed": True}


async def main():
    bus = await nats.connect(os.environ.get("NATS_URL", "nats://127.0.0.1:4222"), max_reconnect_attempts=-1)

    async def on_command(message):
        # A lost command or result costs only time: the Broker resends until it has an answer.
        command = json.loads(message.data)
        await bus.publish(f"qos.net.{command['commitment_id']}.{DOMAIN}.result", json.dumps(answer(command)).encode())

    async def on_query(message):
        after = json.loads(message.data or "{}").get("after") or ""
        ids = sorted(who for who in reservations if who > after)[:PAGE]
        page = {"reservations": [reservations[who] for who in ids], "next": ids[-1] if len(ids) == PAGE else None}
        await bus.publish(message.reply, json.dumps(page).encode())

    await bus.subscribe(f"qos.policy.*.*.{DOMAIN}", cb=on_command)
    await bus.subscribe(f"qos.na.{DOMAIN}.reservations", cb=on_query)
    while True:
        await bus.publish(f"qos.envelope.{DOMAIN}", json.dumps(envelope()).encode())
        await asyncio.sleep(15)


if __name__ == "__main__":
    asyncio.run(main())
