// What several views share: numbers and times in words, badges, tables and the time axis.

import { h } from "./dom.js";

const NUMBER = new Intl.NumberFormat("en", { maximumFractionDigits: 2 });
const TIME = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const MINUTES = new Intl.DateTimeFormat("en", TIME);
const SECONDS = new Intl.DateTimeFormat("en", { ...TIME, second: "2-digit" });
const MILLISECONDS = new Intl.DateTimeFormat("en", { ...TIME, second: "2-digit", fractionalSecondDigits: 3 });
const DAY = new Intl.DateTimeFormat("en", { month: "short", day: "numeric" });
const TICKS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

export const number = (value) => NUMBER.format(value);

/** In the browser's time zone, with the day unless that is today. */
export function clock(at, { exact = false } = {}) {
  const date = new Date(at * 1000);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${DAY.format(date)}, `;
  return day + (exact ? MILLISECONDS : SECONDS).format(date);
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.round(seconds / size))} ${unit}`;
}

export const ago = (at, now) => `${duration(now - at)} ago`;
export const badge = (state) => h("span.badge", { "data-state": state }, state);
const TONES = { queued: "other", paused: "plain", "waiting for room": "bad" };
export const tags = ({ conditions }) => conditions.map((each) => h("span.tag", { "data-tone": TONES[each] }, each));
export const commitmentLink = (id) => h("a.id", { href: `#/c/${encodeURIComponent(id)}` }, id);

/** A commitment's domains in order of first use. The one that it is in stands out. */
export function domains({ domains, domain }) {
  return h("span.route", domains.map((each) => h("span", { "data-here": each === domain }, each)));
}

/** What the network holds, and beside it what was wanted, where the two differ. Only an elastic one has `promised`. */
export function network({ enforcement: { status, profile, confirmed }, wanted, promised, conditions }) {
  if (!profile) return h("span.muted", ["queued", "waiting for room"].some((each) => conditions.includes(each)) ? "nothing" : status);
  const isLess = status === "applied" && !promised && profile !== wanted;
  const loan = promised && (profile === promised ? "as promised" : `lent, promised ${promised}`);
  const remark = status !== "applied" ? status : isLess ? `wanted ${wanted}` : loan;
  const remarks = [remark, status === "applied" && !confirmed && "unconfirmed"].filter(Boolean).join(", ");
  return [h(isLess ? "span.less" : "span", profile), remarks && h("span.muted", ` ${remarks}`)];
}

/** On a narrow screen each row becomes a card, so each cell carries its column's name. */
export function table(name, columns, rows) {
  const cell = (content, index) => h("td", { "data-column": columns[index] }, content);
  return h(`table.${name}`,
    h("thead", h("tr", columns.map((column) => h("th", { scope: "col" }, column)))),
    h("tbody", rows.map(({ cells, ...attributes }) => h("tr", attributes, cells.map(cell)))));
}

/** Maps a time to a percentage of the width. */
export function scale(start, end) {
  return (at) => Math.min(100, Math.max(0, (100 * (at - start)) / (end - start)));
}

export function axis(start, end, most) {
  const least = (end - start) / most;
  const step = TICKS_S.find((each) => each >= least) ?? Math.ceil(least / 86400) * 86400;
  const format = step < 60 ? SECONDS : step < 86400 ? MINUTES : DAY;
  const offset = new Date(start * 1000).getTimezoneOffset() * 60;
  const x = scale(start, end);
  const ticks = [];
  for (let at = Math.ceil((start - offset) / step) * step + offset; at < end; at += step) {
    if (x(at) > 6 && x(at) < 94) ticks.push(h("span", { style: `left: ${x(at)}%` }, format.format(at * 1000)));
  }
  return h("div.axis", { "aria-hidden": true }, ticks);
}
