// A robot on plain NATS, with types that are generated from the schemas. Run it beside `capbroker up`:
//
//     npm install && npm run build && npm start

import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { connect, headers } from "@nats-io/transport-node";
import type { Adaptation, Commitment, Empty, Event, NextPhase, Trajectory, Verdict } from "./messages.js";

// A request is repeated until its verdict comes. A repeat joins the first attempt's wait, so one attempt may be short.
const ATTEMPT_MS = 3_000;
const PATIENCE_MS = 60_000;
const HEARTBEAT_S = 10;

const trajectory: Trajectory = {
  workflow_id: "weld-inspection",
  device: { ipv4: "10.45.0.2" },
  heartbeat_s: HEARTBEAT_S,
  phases: [
    { name: "approach", profile: "telemetry", duration_s: 120 },
    { name: "inspect", profile: "video-4k", duration_s: 300, fallbacks: [{ profile: "video-hd", duration_s: 400 }] },
    { name: "report", profile: "video-sd", duration_s: 60 },
  ],
};
const workS = Number(process.env.WORK_S ?? 1);

const id = `robot-7.job-${randomUUID().slice(0, 8)}`;
const nats = await connect({ servers: process.env.NATS_URL ?? "127.0.0.1:4222", maxReconnectAttempts: -1 });
let newest: Commitment | undefined;

/** Verdicts and events can overtake each other, so the revision says which copy is the newer. */
function note(commitment?: Commitment | null): void {
  if (commitment && commitment.revision > (newest?.revision ?? -1)) newest = commitment;
}

/** Every attempt carries the same Request-Id, so the command takes effect once. */
async function command(verb: string, body: Trajectory | NextPhase | Adaptation | Empty = {}): Promise<void> {
  const options = { timeout: ATTEMPT_MS, headers: headers() };
  options.headers.set("Request-Id", randomUUID());
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline; await sleep(250)) {
    const reply = await nats.request(`qos.api.${id}.${verb}`, JSON.stringify(body), options).catch(() => undefined);
    const verdict = reply?.json<Verdict>();
    note(verdict?.commitment);
    if (verdict?.ok) return;
    if (verdict?.error && !verdict.error.retryable) throw new Error(`${verdict.error.code}: ${verdict.error.message}`);
  }
  throw new Error(`${verb}: no verdict came, so the outcome is unknown`);
}

/** The current phase's profile, once the network carries it. After a drop, this takes the best fallbacks that fit. */
async function applied(): Promise<string> {
  for (; ; await sleep(50)) {
    const { state, reason, options, enforcement, schedule } = newest!;
    if (state === "aborted") throw new Error(`the commitment was aborted: ${reason}`);
    if (state === "active" && enforcement.status === "applied" && enforcement.profile === schedule[0].profile) {
      return enforcement.profile;
    }
    const usable = Object.entries(options ?? {});
    if (usable.length && usable.every(([, profiles]) => profiles.length)) {
      const choices = Object.fromEntries(usable.map(([phase, profiles]) => [phase, profiles[0]]));
      await command("adapt", { choices }).catch((error) => console.error(`not adapted: ${error.message}`));
    }
  }
}

/** Stands in for the robot's own work, which goes on only while the network carries it. */
async function work(phase: string): Promise<void> {
  let profile: string | undefined;
  for (let doneS = 0; doneS < workS; doneS += 0.1, await sleep(100)) {
    const carried = await applied();
    if (carried !== profile) console.log(phase, "runs on", (profile = carried));
  }
}

nats.subscribe(`qos.evt.${id}.*`, { callback: (error, message) => note(error ? null : message.json<Event>().commitment) });
let heartbeats: NodeJS.Timeout | undefined;
try {
  await command("submit", trajectory);
  // The verdict of a heartbeat has the commitment too, which makes up for an event that was missed in an outage.
  heartbeats = setInterval(() => {
    const beat = nats.request(`qos.api.${id}.alive`, "", { timeout: ATTEMPT_MS });
    beat.then((reply) => note(reply.json<Verdict>().commitment)).catch(() => {});
  }, (HEARTBEAT_S * 1000) / 3);
  for (const [index, { name }] of trajectory.phases.entries()) {
    await (index ? command("phase", { phase: name }) : command("start"));
    await work(name);
  }
  await command("done");
  console.log(id, "is", newest?.state);
} finally {
  clearInterval(heartbeats); // If the work has failed, this silence frees the network.
  await nats.close();
}
