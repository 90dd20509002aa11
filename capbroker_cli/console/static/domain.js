// A domain's card: the envelope's freshness, and for each resource what is booked against capacity.

import { h } from "./dom.js";
import { ago, axis, clock, domainLink, duration, number, scale } from "./parts.js";

export function domainCard({ name, envelope, usage }, now, window_s) {
  const isFresh = envelope && now < envelope.valid_until;
  const [start, end] = [-window_s / 2, window_s / 2].map((offset) => (usage?.at ?? now) + offset);
  return h("article.card.domain", { "data-domain": name },
    h("header",
      h("h3", domainLink(name)),
      freshness(envelope, now)),
    usage
      ? h("div.charts", usage.resources.map((resource) => chart(resource, start, usage.at, end)), axis(start, end, 6))
      : h("p.empty", "Its Network Agent is away, or does not say what is booked."),
    isFresh && h("p.room", h("span.muted", "Room for"),
      envelope.room.map(([profile, count]) => h(count ? "span" : "span.muted", h("b", number(count)), ` ${profile}`)),
      envelope.room.length === 0 && h("span", "no profile")));
}

export function freshness(envelope, now) {
  const isFresh = envelope && now < envelope.valid_until;
  return [
    h("span.muted", { title: envelope && `${envelope.id}, valid until ${clock(envelope.valid_until)}` }, age(envelope, now)),
    h("span.badge", { "data-tone": isFresh ? "good" : "bad" }, isFresh ? "fresh" : "stale"),
  ];
}

function age(envelope, now) {
  if (!envelope) return "no envelope yet";
  if (now >= envelope.valid_until) return `envelope expired ${ago(envelope.valid_until, now)}`;
  return `envelope ${duration(now - envelope.issued_at)} old, ${duration(envelope.valid_until - now)} left`;
}

/** A level is `[start, end, booked, capacity]`. */
function chart({ name, levels }, start, now, end) {
  const top = 1.08 * Math.max(...levels.flatMap((level) => level.slice(2))) || 1;
  const x = scale(start, end);
  const y = (amount) => 100 - (100 * amount) / top;
  const within = (from, to) =>
    levels.filter(([since, until]) => since < to && until > from)
      .map(([since, until, ...amounts]) => [x(Math.max(since, from)), x(Math.min(until, to)), ...amounts.map(y)]);
  const line = (parts, which) => parts.map((part, index) => `${index ? "L" : "M"}${part[0]} ${part[which]}H${part[1]}`).join("");
  const area = (parts) => parts.length ? `${line(parts, 2)}V100H${parts[0][0]}Z` : "";
  const all = within(start, end);
  const over = all.filter(([, , booked, capacity]) => booked < capacity);
  const [, , booked, capacity] = levels.find(([, until]) => until > now) ?? levels.at(-1);
  const reading = `${number(booked)} of ${number(capacity)}`;
  return h("figure.chart",
    h("figcaption", h("span", name), h(booked > capacity ? "span.wrong" : "span", h("b", number(booked)), ` of ${number(capacity)}`)),
    h("div.plot",
      h("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${name}: ${reading} booked now` },
        h("path.booked", { d: area(within(start, now)) }),
        h("path.ahead", { d: area(within(now, end)) }),
        h("path.over", { d: over.map(([from, to, high, low]) => `M${from} ${high}H${to}V${low}H${from}Z`).join("") }),
        h("path.capacity", { d: line(all, 3) }),
        h("path.now", { d: `M${x(now)} 0V100` })),
      levels.map(([since, until, booked, capacity]) => h("span.probe", {
        style: `left: ${x(since)}%; right: ${100 - x(until)}%`,
        title: `${clock(since)} to ${clock(until)}: ${number(booked)} of ${number(capacity)}`,
      }))));
}
