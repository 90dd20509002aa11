// The first page: domains, commitments, refusals and the State Synchronizer.

import { h } from "./dom.js";
import { domainCard } from "./domain.js";
import { ago, badge, choice, clock, commitmentLink, domains, network, number, table, tags, windowOf, windows, withQuery } from "./parts.js";
import { askForRefusals, refusalSection } from "./refusals.js";

const LIVE = ["pending", "committed", "active", "recovering"];
const FINDINGS = {
  missing: "the network did not hold it",
  different: "the network held something else",
  leaked: "the network held it after its end",
  orphan: "the network holds it, and the Broker never knew it",
};
const ACTIONS = { resent: "sent again", cap_change: "announced as lost", released: "released", reported: "left as it is" };

export async function overviewView(ask, query) {
  const window_s = windowOf(query);
  const filter = Object.fromEntries(["state", "q", "domain", "downgraded"].map((name) => [name, query.get(name)]));
  const [overview, list, refusals] = await Promise.all([
    ask("overview", { window_s }),
    ask("commitments", { ...filter, before: query.getAll("before").at(-1) }),
    askForRefusals(ask, query, { q: filter.q, domain: filter.domain }),
  ]);
  return {
    trouble: overview.connected ? null : "The Broker has lost NATS",
    content: [domainSection(overview, query, window_s), listSection(overview, list, query), refusalSection(refusals, query), syncSection(overview)],
  };
}

function domainSection({ domains, now }, query, window_s) {
  return h("section", { id: "domains" },
    h("div.heading",
      h("h2", "Domains"),
      h("span.legend", h("span.booked", "booked"), h("span.ahead", "booked ahead"), h("span.capacity", "capacity")),
      windows(query)),
    domains.length
      ? h("div.domains", domains.map((domain) => domainCard(domain, now, Number(window_s))))
      : h("p.card.empty", "No Network Agent has published an envelope yet."));
}

function listSection(overview, list, query) {
  const isFiltered = ["state", "q", "domain", "downgraded", "before"].some((name) => query.get(name));
  const columns = ["Commitment", "Workflow", "Device", "State", "Domain", "Phase", "Network", "Submitted"];
  return h("section", { id: "commitments" },
    h("div.heading", h("h2", "Commitments")),
    h("div.card.flush",
      filters(overview, query),
      list.commitments.length
        ? table("commitments", columns, list.commitments.map((each) => row(each, list.now)))
        : h("p.empty", isFiltered ? "No commitment matches." : ["No commitments yet. Try ", h("code", "capbroker simulate"), "."]),
      pager(list, query)));
}

function filters({ counts, domains }, query) {
  const [state, downgraded] = [query.get("state") ?? "all", query.get("downgraded")];
  const groups = { all: Object.keys(counts), live: LIVE, ...Object.fromEntries(Object.keys(counts).map((each) => [each, [each]])) };
  const count = (group, which) => h("b", number((groups[group] ?? []).reduce((sum, each) => sum + counts[each][which], 0)));
  const option = (name, text) => h("option", { value: name, selected: name === query.get("domain") && "" }, text);
  return h("div.filters",
    h("nav.choices.states", { "aria-label": "State" }, Object.keys(groups).map((group) =>
      choice(withQuery(query, { state: group === "all" ? null : group }), group === state, group, count(group, "total")))),
    h("nav.choices.toggle", { "aria-label": "Downgrades" },
      choice(withQuery(query, { downgraded: downgraded ? null : "1" }), Boolean(downgraded), "downgraded", count(state, "downgraded"))),
    h("input", { type: "search", "data-filter": "q", value: query.get("q") ?? "", maxlength: 129, placeholder: "Agent, key or device", "aria-label": "Agent or key, or device" }),
    domains.length > 1 && h("select", { "data-filter": "domain", "aria-label": "Domain" },
      option("", "Any domain"), domains.map(({ name }) => option(name, name))));
}

function row(commitment, now) {
  const { workflow, device, state, phase, reason, downgraded, created_at } = commitment;
  const cells = [
    [commitmentLink(commitment), tags(commitment), downgraded && h("span.tag", "downgraded")],
    h("span.clip", { title: workflow }, workflow),
    h("span.clip", { title: device }, device),
    badge(state),
    domains(commitment),
    h("span.clip", phase ?? ""),
    state === "aborted" ? h("span.clip.muted", { title: reason }, reason) : network(commitment),
    h("span.muted", { title: clock(created_at) }, ago(created_at, now)),
  ];
  return { cells };
}

function pager({ next }, query) {
  const trail = query.getAll("before");
  const button = (text, to) => (to ? h("a.button", { href: withQuery(query, {}, to) }, text) : h("span.button.off", text));
  return (next || trail.length > 0) && h("nav.pager", { "aria-label": "Pages" },
    h("span.muted", `Page ${trail.length + 1}`),
    button("Newer", trail.length > 0 && trail.slice(0, -1)),
    button("Older", next && [...trail, next]));
}

function syncSection({ last_pass, last_drift, now }) {
  return h("section", { id: "synchronizer" },
    h("div.heading", h("h2", "State Synchronizer")),
    h("div.card.flush",
      last_pass ? passReport(last_pass, now) : h("p.empty", "No pass has finished yet."),
      last_drift && findingsTable(last_drift, now)));
}

function passReport({ at, checked, drift, unreachable }, now) {
  const verdict = drift ? `${number(drift)} out of step` : unreachable.length ? "incomplete" : "in step";
  return h("p.report",
    h("span.badge", { "data-tone": verdict === "in step" ? "good" : "warn" }, verdict),
    h("span", `The last pass, ${ago(at, now)}, compared ${number(checked)} with what the network holds.`),
    unreachable.length > 0 && h("span.less", `No answer from ${unreachable.join(", ")}.`));
}

function findingsTable({ at, drift, findings }, now) {
  const row = ({ commitment_id: id, original, domain, kind, action }) => ({
    cells: [
      commitmentLink({ id, original }, kind !== "orphan"),
      domain,
      `${kind}: ${FINDINGS[kind]}`,
      ACTIONS[action],
      h("span.muted", { title: clock(at) }, ago(at, now)),
    ],
  });
  return [
    table("findings", ["Last findings", "Domain", "Drift", "Action", "Found"], findings.map(row)),
    drift > findings.length && h("p.report.muted", `And ${number(drift - findings.length)} more.`),
  ];
}
