// One domain: its holders, its queue, the announced changes, a preview of a drop, and its refusals.

import { h } from "./dom.js";
import { freshness } from "./domain.js";
import { chartSection, holderSection } from "./holders.js";
import { ago, clock, commitmentCell, duration, number, table, timeInput, windowOf, withQuery } from "./parts.js";
import { askForRefusals, refusalSection } from "./refusals.js";

// A preview costs the Network Agent as much as a real drop, so it is asked for once, and not with each poll.
let previewed = { key: null };

export async function domainView(ask, name, query, back) {
  const path = `domains/${encodeURIComponent(name)}`;
  const [at, status, after] = ["at", "status", "after"].map((each) => query.get(each));
  const [domain, refusals, preview] = await Promise.all([
    ask(path, { window_s: windowOf(query), at, status, after }),
    askForRefusals(ask, query, { domain: name }),
    askForPreview(ask, path, query),
  ]);
  const commitments = h("a", { href: `#/?domain=${name}&state=live` }, "Its live commitments");
  const sections = domain.trouble
    ? [h("p.card.empty", { id: "holders" }, "The holders, the queue and the preview cannot be shown. ", domain.trouble, h("br"), commitments)]
    : [chartSection(domain, query), holderSection(domain, query), h("div.pair", queueSection(domain), changeSection(domain)), previewSection(domain, preview, query)];
  return {
    title: name,
    content: [
      h("div.summary", h("a.back", { href: back }, "← Overview"), h("div.title.last", h("h1", name), freshness(domain.envelope, domain.now).reverse(), commitments.cloneNode(true))),
      ...sections,
      refusalSection(refusals, query),
    ],
  };
}

const trialOf = (query) => [...query].filter(([name]) => name.startsWith("amount.") || ["start_at", "duration_s", "tried"].includes(name));

async function askForPreview(ask, path, query) {
  if (!query.get("tried")) return null;
  const key = `${path}${trialOf(query)}`;
  if (previewed.key !== key) {
    previewed = { key, answer: ask(`${path}/preview`, Object.fromEntries(trialOf(query))).catch((error) => ({ trouble: error.message })) };
  }
  return previewed.answer;
}

function queueSection({ queue, queued, now }) {
  const row = (each, index) => ({
    cells: [number(index + 1), commitmentCell(each), number(each.priority), each.profiles.join(", "),
      h("span", { title: clock(each.since) }, duration(now - each.since)), clock(each.until)],
  });
  return h("section", { id: "queue" },
    h("div.heading", h("h2", "Queue now")),
    h("div.card.flush",
      queued ? table("queue", ["Place", "Commitment", "Priority", "Asks for", "Waited", "Gives up"], queue.map(row)) : h("p.empty", "Nobody waits to be admitted."),
      queued > queue.length && h("p.report.muted", `And ${number(queued - queue.length)} more.`)));
}

function changeSection({ changes, now }) {
  const row = ({ id, amounts, start_at, end_at, source }) => ({
    cells: [
      Object.entries(amounts).map(([name, amount]) => h("span.amount", h("b", number(amount)), ` ${name} `)),
      [clock(start_at), start_at > now && h("span.muted", ` in ${duration(start_at - now)}`)],
      end_at ? clock(end_at) : "until changed",
      source ?? "",
      h("code", id),
    ],
  });
  return h("section", { id: "changes" },
    h("div.heading", h("h2", "Announced changes")),
    h("div.card.flush", changes.length
      ? table("changes", ["Capacity", "From", "To", "Source", "ID"], changes.map(row))
      : h("p.empty", "No change holds now or lies ahead.")));
}

function previewSection({ load, now }, preview, query) {
  const field = (label, input) => h("label", h("span.muted", label), input);
  const amount = (name, attributes) => h("input", { type: "number", name, min: 0, step: "any", value: query.get(name) ?? "", "data-keep": "", ...attributes });
  return h("section", { id: "preview" },
    h("div.heading", h("h2", "Preview a drop"), h("span.muted", "This changes nothing.")),
    h("div.card.flush",
      h("form.filters.fields", { "data-stamp": "tried" },
        Object.keys(load).map((name) => field(name, amount(`amount.${name}`, { placeholder: "unchanged" }))),
        field("From", timeInput("start_at", query.get("start_at"), { placeholder: "now" })),
        field("For seconds", amount("duration_s", { placeholder: "no end" })),
        h("button.button", "Preview"),
        preview && h("a.button", { href: withQuery(query, Object.fromEntries(trialOf(query).map(([name]) => [name, null]))) }, "Clear")),
      preview && (preview.trouble ? h("p.report.wrong", { role: "alert" }, preview.trouble) : affected(preview, now))));
}

function affected({ total, affected: shown, now: askedAt }, now) {
  const row = (each) => ({ cells: [commitmentCell(each), each.phase, clock(each.from), each.profile ? h("span.less", each.profile) : h("b.wrong", "nothing")] });
  const who = total === 1 ? "1 commitment" : `${total ? number(total) : "No"} commitments`;
  return [
    h("p.report", h("b", `${who} would be affected.`), h("span.muted", `As things stood ${ago(askedAt, now)}.`)),
    total > 0 && table("affected", ["Commitment", "Phase", "From", "Left with"], shown.map(row)),
    total > shown.length && h("p.report.muted", `And ${number(total - shown.length)} more.`),
  ];
}
