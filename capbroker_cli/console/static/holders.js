// Who holds a domain's capacity: a chart over time, and a table for one moment of it.

import { h } from "./dom.js";
import { axis, choice, clock, commitmentCell, duration, number, scale, table, timeInput, typedTime, windows, withQuery } from "./parts.js";

// From the bottom of the chart up.
const STATUSES = { promised: "promised", at_risk: "at risk", lent: "lent", waiting: "waiting" };

export function chartSection(domain, query) {
  const { chart, since, until } = domain;
  return h("section", { id: "over-time" },
    h("div.heading",
      h("h2", "Capacity over time"),
      h("span.legend", Object.entries(STATUSES).map(([status, name]) => h("span", { "data-status": status }, name)), h("span.capacity", "capacity")),
      windows(query)),
    h("div.card.charts.tall", Object.entries(chart).map(([name, loads]) => stack(name, loads, domain, query)), axis(since, until, 8)));
}

function stack(name, loads, { load, since, until, at, present, known_from }, query) {
  const sum = (each, statuses) => statuses.reduce((total, status) => total + each[status], 0);
  const all = Object.keys(STATUSES);
  const top = 1.08 * Math.max(0, ...loads.flatMap((each) => [each.capacity, sum(each, all)])) || 1;
  const x = scale(since, until);
  const y = (amount) => 100 - (100 * amount) / top;
  const steps = loads.map((each, index) => [x(each.at), x(loads[index + 1]?.at ?? until), each]);
  const edge = (amount) => steps.flatMap(([from, to, each]) => [from, to].map((side) => `${side.toFixed(2)} ${y(amount(each)).toFixed(2)}`));
  const band = (status, index) => {
    const [upper, lower] = [index + 1, index].map((count) => edge((each) => sum(each, all.slice(0, count))));
    return h("path", { "data-status": status, d: `M${[...upper, ...lower.reverse()].join("L")}Z` });
  };
  const probe = ([from, to, each]) => h("a.probe", {
    href: withQuery(query, { at: each.at.toFixed(3) }),
    tabindex: -1,
    style: `left: ${from}%; right: ${100 - to}%`,
    title: `${clock(each.at)}: ${shares(each)}`,
  });
  return h("figure.chart", { "data-resource": name },
    h("figcaption", h("b", name), at >= known_from && h("span", shares(load[name]))),
    h("div.plot",
      known_from > since && h("span.unknown", { style: `width: ${x(known_from)}%` }, h("span", "not known")),
      h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${name} over time` },
        steps.length > 0 && [all.map(band), h("path.capacity", { d: `M${edge((each) => each.capacity).join("L")}` })]),
      present < until && h("span.future", { style: `left: ${x(present)}%`, "data-starts": present > since }),
      query.get("at") && h("span.chosen", { style: `left: ${x(at)}%` }),
      steps.map(probe)));
}

function shares(load) {
  const parts = Object.entries(STATUSES).filter(([status]) => load[status] || status === "promised");
  return `${parts.map(([status, name]) => `${number(load[status])} ${name}`).join(", ")}; capacity ${number(load.capacity)}`;
}

export function holderSection(domain, query) {
  const { holders, counts, next, at, present, known_from, since, until } = domain;
  const [isChosen, status] = [Boolean(query.get("at")), query.get("status")];
  const total = Object.values(counts).reduce((sum, each) => sum + each, 0);
  const filter = (value, name, count) => choice(withQuery(query, { status: value }), value === status, name, h("b", number(count)));
  const columns = ["Commitment", "Device", "Priority", "Phase", "Status", "Profile", "Holds", `${clock(since)} to ${clock(until)}`];
  return h("section", { id: "holders" },
    h("div.heading",
      h("h2", isChosen ? `Holders at ${clock(at)}` : "Holders now"),
      isChosen && h("span.muted.when", at > present ? `in ${duration(at - present)}, as promised so far` : `${duration(present - at)} ago`),
      h("form.inline",
        timeInput("at", query.get("at"), { "aria-label": "Time", placeholder: typedTime(present).slice(0, 5), required: "" }),
        h("button.button", "Show"),
        isChosen ? h("a.button", { href: withQuery(query, { at: null }) }, "Now") : h("span.button.off", "Now"))),
    h("div.card.flush", at < known_from
      ? h("p.empty", `The holders are known from ${clock(known_from)}. For earlier times, open a commitment's history.`)
      : [
        h("div.filters", h("nav.choices", { "aria-label": "Status" },
          filter(null, "all", total), Object.entries(STATUSES).map(([value, name]) => filter(value, name, counts[value] ?? 0)))),
        holders.length ? table("holders", columns, holders.map((each) => row(each, domain))) : h("p.empty", "No holders."),
        (next || query.get("after")) && h("nav.pager", { "aria-label": "Pages" },
          query.get("after") && h("a.button", { href: withQuery(query, {}) }, "First"),
          next && h("a.button", { href: withQuery(query, { after: next }) }, "Next")),
      ]));
}

function row(holder, { since, until, at }) {
  const { device, priority, phase, status, profile, promised, wanted, amounts, at_risk: risk, timeline = [] } = holder;
  const x = scale(since, until);
  const remark = profile !== promised ? `promised ${promised}` : profile !== wanted && `wanted ${wanted}`;
  const bar = (each) => h("span.held", {
    "data-status": each.status,
    style: `left: ${x(each.start)}%; right: ${100 - x(each.end)}%`,
    title: `${each.phase} on ${each.profile ?? "nothing"}, ${STATUSES[each.status]}: ${clock(each.start)} to ${clock(each.end)}`,
  });
  return {
    cells: [
      commitmentCell(holder),
      device ?? "",
      number(priority),
      phase,
      h("span.badge", { "data-status": status, title: risk && `${risk.phase} is at risk from ${clock(risk.from)}: ${risk.reason}` }, STATUSES[status]),
      [profile ?? "nothing", remark && h("span.muted.below", ` ${remark}`)],
      Object.entries(amounts).map(([name, amount]) => h("span.amount", h("b", number(amount)), h("span.muted", ` ${name} `))),
      h("div.lane.thin", timeline.map(bar), h("span.present", { style: `left: ${x(at)}%` })),
    ],
  };
}
