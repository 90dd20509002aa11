// One commitment: why it has what it has, its phases in time, and its history.

import { h } from "./dom.js";
import { ago, axis, badge, clock, domains, duration, network, number, scale, table } from "./parts.js";

export async function commitmentView(ask, id, back) {
  const commitment = await ask(`commitments/${encodeURIComponent(id)}`);
  return {
    title: commitment.id,
    content: [summary(commitment, back), explanation(commitment), phaseSection(commitment), historySection(commitment)],
  };
}

function summary(commitment, back) {
  const { id, state, workflow, phase, priority, recovery, trace_id, valid_until, ended_at } = commitment;
  const facts = [
    ["Workflow", workflow],
    [commitment.domains.length > 1 ? "Domains" : "Domain", domains(commitment)],
    ["Phase", phase ?? "not started"],
    ["Network", network(commitment)],
    ["Priority", number(priority)],
    ["Recovery", recovery],
    ended_at ? ["Ended", clock(ended_at)] : ["Valid until", clock(valid_until)],
    ["Trace", h("code", trace_id)],
  ];
  return h("div.summary",
    h("a.back", { href: back }, "← Overview"),
    h("div.title", h("h1", id), badge(state)),
    h("dl.facts", facts.map(([name, value]) => h("div", h("dt", name), h("dd", value)))));
}

function explanation({ explanation: notes, omitted, ended_at, now }) {
  const note = ({ kind, at, headline, causes, sequel, deadline }) =>
    h("li", { "data-kind": kind },
      h("div.heading", h("h3", headline), h("span.muted", `${clock(at)}, ${ago(at, now)}`)),
      causes.map((cause) => h("p", h("span.muted", "Cause: "), cause)),
      sequel && h("p.muted", sequel, deadline && ` ${duration(deadline - now)} are left.`));
  return h("section", { id: "why" },
    notes.length
      ? h("ol.card.flush.notes", notes.map(note))
      : h("p.card.muted", `No downgrade${omitted ? " in the events below" : ended_at ? "" : " so far"}.`));
}

function phaseSection(commitment) {
  const isCrossing = commitment.domains.length > 1;
  const columns = ["Phase", "Status", isCrossing && "Domain", "Device", "Wanted", "Agreed", "Fallbacks", "Start", "Length"];
  const row = ({ name, status, domain, device, declared: [wanted, ...fallbacks], profile, start, end }) => ({
    cells: [
      h("b", name),
      h(status === "current" ? "span" : "span.muted", status),
      isCrossing && domain,
      device,
      wanted,
      h(profile === wanted ? "span" : "span.less", profile ?? ""),
      h("span.muted", fallbacks.join(", ") || "none"),
      start ? clock(start) : "",
      start && end ? duration(end - start) : "",
    ].filter((cell) => cell !== false),
  });
  return h("section", { id: "phases" },
    h("div.heading", h("h2", "Phases")),
    h("div.card.flush", timeline(commitment, isCrossing), table("phases", columns.filter(Boolean), commitment.phases.map(row))));
}

function timeline({ phases: all, applied, events, ended_at, now }, isCrossing) {
  // A phase that overruns lasts until now, and pushes the later ones.
  const late = Math.max(0, now - (all.find(({ status }) => status === "current")?.end ?? now));
  const phases = all.filter(({ start }) => start).map((phase) => ({
    ...phase,
    start: phase.start + (phase.status === "ahead" ? late : 0),
    end: phase.end + (["ahead", "current"].includes(phase.status) ? late : 0),
  }));
  if (phases.length === 0) return null;
  const [start, end] = [phases[0].start, Math.max(phases.at(-1).end, phases[0].start + 0.001)];
  const x = scale(start, end);
  const bar = (kind, text, from, to) => h("span.span", {
    "data-kind": kind,
    style: `left: ${x(from)}%; right: ${100 - x(to)}%`,
    title: `${text}: ${clock(from)} to ${clock(to)}`,
  }, h("span", text));
  const each = (kind, text) => phases.map((phase) => bar(phase.status === "ahead" ? "ahead" : kind, text(phase), phase.start, phase.end));
  const inForce = applied.flatMap((span) => phases.map((phase) => {
    const [from, to] = [Math.max(span.start, phase.start), Math.min(span.end ?? now, phase.end)];
    return from < to && bar(span.profile === phase.declared[0] ? "good" : "less", span.profile, from, to);
  }));
  const toCome = phases.filter(({ end }) => !ended_at && end > now)
    .map(({ profile, start, end }) => bar("ahead", `${profile} agreed`, Math.max(start, now), end));
  const losses = events.filter(({ is_loss, at }) => is_loss && at >= start)
    .map(({ at, text }) => h("span.loss", { style: `left: ${x(at)}%`, title: `${clock(at)}: ${text}` }));
  const present = !ended_at && now >= start && now <= end && h("span.present", { style: `left: ${x(now)}%` });
  const lane = (name, ...content) => [h("span.muted", name), h("div.lane", { "data-lane": name }, content, present && present.cloneNode())];
  return h("div.timeline",
    lane("Phase", each("plain", ({ name }) => name)),
    isCrossing && lane("Domain", each("plain", ({ domain }) => domain)),
    lane("Wanted", each("wanted", ({ declared }) => declared[0])),
    lane("Applied", inForce, toCome, losses),
    h("span"), axis(start, end, 5));
}

function historySection({ id, events, omitted }) {
  const row = ({ at, type, state, text, is_loss }) => ({
    "data-loss": is_loss,
    cells: [h("span.muted", clock(at, { exact: true })), h("code", type), badge(state), text],
  });
  return h("section", { id: "history" },
    h("div.heading", h("h2", "History"), h("span.muted", "newest first")),
    h("div.card.flush",
      table("history", ["Time", "Event", "State", "What happened"], events.map(row).reverse()),
      omitted > 0 && h("p.report.muted", `${number(omitted)} earlier events are left out. To see all:`, h("code", `capbroker history ${id}`))));
}
