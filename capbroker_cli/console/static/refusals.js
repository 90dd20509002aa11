// The recent refusals, with their reasons.

import { h } from "./dom.js";
import { ago, clock, commitmentCell, number, table, withQuery } from "./parts.js";

const MANY = 200;

export const askForRefusals = (ask, query, filter) => ask("refusals", { ...filter, limit: query.get("refusals") && MANY });

export function refusalSection({ refusals, total, now }, query) {
  const row = (each) => ({
    cells: [
      commitmentCell(each, each.has_commitment),
      each.devices.join(", "),
      each.domains.join(", "),
      [h("code", each.verb), each.times > 1 && h("span.muted", ` ${number(each.times)} times`)],
      [
        h("span.tag", { "data-tone": "bad" }, each.code),
        h("span", each.message),
        each.advice !== "" && h("span.muted.below", `What fits: ${each.advice}.`),
        each.earliest_start && h("span.muted.below", `As declared, it fits from ${clock(each.earliest_start)}.`),
      ],
      h("span.muted", { title: clock(each.at) }, ago(each.at, now)),
    ],
  });
  const isLong = Boolean(query.get("refusals"));
  const toggle = withQuery(query, { refusals: isLong ? null : "more", after: query.get("after") }, query.getAll("before"));
  return h("section", { id: "refusals" },
    h("div.heading", h("h2", "Recent refusals")),
    h("div.card.flush",
      total ? table("refusals", ["Request of", "Device", "Domain", "Verb", "Reason", "Refused"], refusals.map(row)) : h("p.empty", "No refusals."),
      (isLong || total > refusals.length) && h("nav.pager",
        h("span.muted", `${number(refusals.length)} of ${number(total)}`),
        h("a.button", { href: toggle }, isLong ? "Fewer" : "More"))));
}
