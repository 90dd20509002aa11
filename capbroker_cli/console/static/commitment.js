// One commitment: why it has what it has, its phases in time, and its history.

import { h } from "./dom.js";
import { ago, axis, badge, clock, domainLink, domains, duration, network, number, scale, table, tags } from "./parts.js";

export async function commitmentView(ask, id, back) {
  const commitment = await ask(`commitments/${encodeURIComponent(id)}`);
  return {
    title: commitment.original ?? commitment.id,
    content: [summary(commitment, back), explanation(commitment), phaseSection(commitment), historySection(commitment)],
  };
}

function summary(commitment, back) {
  const { id, original, state, workflow, phase, priority, recovery, terms, trace_id, valid_until, ended_at } = commitment;
  const seconds = (value) => `${number(value)} s`;
  const facts = [
    original && ["ID", h("code", id)],
    ["Workflow", workflow],
    [commitment.domains.length > 1 ? "Domains" : "Domain", domains(commitment, domainLink)],
    ["Phase", phase ?? "not started"],
    ["Network", network(commitment)],
    ["Priority", number(priority)],
    ["Recovery", recovery],
    terms.elastic && ["Elastic", "yes"],
    terms.preempt && ["May preempt", "yes"],
    terms.start_within_s > 0 && ["Starts within", seconds(terms.start_within_s)],
    terms.recovery_timeout_s && ["Recovers within", seconds(terms.recovery_timeout_s)],
    terms.heartbeat_s && ["Heard from within", seconds(terms.heartbeat_s)],
    ended_at ? ["Ended", clock(ended_at)] : valid_until && ["Valid until", clock(valid_until)],
    ["Trace", h("code", trace_id)],
  ].filter(Boolean);
  return h("div.summary",
    h("a.back", { href: back }, "← Overview"),
    h("div.title", h("h1", original ?? id), badge(state), tags(commitment)),
    h("dl.facts", facts.map(([name, value]) => h("div", h("dt", name), h("dd", value)))));
}

function explanation({ explanation: notes, omitted, ended_at, is_admitted, now }) {
  const note = ({ kind, at, headline, causes, sequel, deadline, begins }) =>
    h("li", { "data-kind": kind },
      h("div.heading", h("h3", headline), h("span.muted", `${clock(at)}, ${ago(at, now)}`)),
      begins && h("p", h("span.muted", "From: "), clock(begins), begins > now && `, in ${duration(begins - now)}`),
      causes.map((cause) => h("p", h("span.muted", "Cause: "), cause)),
      sequel && h("p.muted", sequel, deadline && ` ${duration(deadline - now)} are left, until ${clock(deadline)}.`));
  return h("section", { id: "why" },
    notes.length
      ? h("ol.card.flush.notes", notes.map(note))
      : h("p.card.muted", !is_admitted ? "Waits for the network to admit it." : `No downgrade${omitted ? " in the events below" : ended_at ? "" : " so far"}.`));
}

function phaseSection(commitment) {
  const isCrossing = commitment.domains.length > 1;
  const isAdmitted = commitment.is_admitted;
  const isElastic = commitment.terms.elastic;
  const columns = ["Phase", "Status", isCrossing && "Domain", "Device", "Wanted", isAdmitted && (isElastic ? "Promised" : "Agreed"), "Fallbacks", "Start", "Length"];
  const row = ({ name, status, domain, device, declared: [wanted, ...fallbacks], profile, promised, start, end }) => ({
    cells: [
      h("b", name),
      h(status === "current" ? "span" : "span.muted", status),
      isCrossing && domain,
      device,
      wanted,
      isAdmitted && (promised ?? h(profile === wanted ? "span" : "span.less", profile ?? "")),
      h("span.muted", fallbacks.join(", ") || "none"),
      start ? clock(start) : "",
      start && end ? duration(end - start) : "",
    ].filter((cell) => cell !== false),
  });
  return h("section", { id: "phases" },
    h("div.heading", h("h2", "Phases"), !isAdmitted && h("span.muted", `As asked for. ${commitment.ended_at ? "It was never admitted" : "It is not admitted yet"}.`)),
    h("div.card.flush", timeline(commitment, isCrossing), table("phases", columns.filter(Boolean), commitment.phases.map(row))));
}

function timeline({ phases: all, applied, events, state, ended_at, now }, isCrossing) {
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
    return from < to && bar(phase.promised || span.profile === phase.declared[0] ? "good" : "less", span.profile, from, to);
  }));
  const toCome = phases.filter(({ end }) => !ended_at && state !== "pending" && end > now)
    .map(({ profile, promised, start, end }) => bar("ahead", promised ? `${promised} promised` : `${profile} agreed`, Math.max(start, now), end));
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
