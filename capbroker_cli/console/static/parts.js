// What several views share: numbers and times in words, badges, tables and the time axis.

import { h } from "./dom.js";

const NUMBER = new Intl.NumberFormat("en", { maximumFractionDigits: 2 });
const TIME = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const MINUTES = new Intl.DateTimeFormat("en", TIME);
const SECONDS = new Intl.DateTimeFormat("en", { ...TIME, second: "2-digit" });
const MILLISECONDS = new Intl.DateTimeFormat("en", { ...TIME, second: "2-digit", fractionalSecondDigits: 3 });
const DAY = new Intl.DateTimeFormat("en", { month: "short", day: "numeric" });
const TICKS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

const WINDOWS = new Map([["120", "2 min"], ["600", "10 min"], ["3600", "1 h"], ["86400", "24 h"]]);
const DEFAULT_WINDOW = "600";
const TYPED_TIME = String.raw`\s*(\d{4}-\d\d-\d\d[ T])?([01]?\d|2[0-3]):([0-5]\d)(:[0-5]\d)?\s*`;

export const number = (value) => NUMBER.format(value);

/** In the browser's time zone, with the day unless that is today. */
export function clock(at, { exact = false } = {}) {
  const date = new Date(at * 1000);
  const day = date.toDateString() === new Date().toDateString() ? "" : `${DAY.format(date)}, `;
  return day + (exact ? MILLISECONDS : SECONDS).format(date);
}

/** As `readTime` takes it. */
export function typedTime(at) {
  const date = new Date(at * 1000);
  const day = [date.getFullYear(), date.getMonth() + 1, date.getDate()].map((each) => String(each).padStart(2, "0")).join("-");
  return (date.toDateString() === new Date().toDateString() ? "" : `${day} `) + SECONDS.format(date);
}

/** A time with no day is today's. */
export function readTime(text) {
  const [, day, hours, minutes, seconds] = text.match(TYPED_TIME);
  const date = day ? new Date(`${day.slice(0, 10)}T00:00`) : new Date();
  return date.setHours(hours, minutes, seconds?.slice(1) ?? 0, 0) / 1000;
}

export function timeInput(name, at, attributes) {
  const title = "Such as 14:05, 14:05:30 or 2030-05-06 14:05";
  const value = Number(at) ? typedTime(at) : "";
  return h("input", { name, value, title, pattern: TYPED_TIME, autocomplete: "off", "data-time": "", "data-keep": "", ...attributes });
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
export const domainLink = (name) => h("a", { href: `#/d/${encodeURIComponent(name)}?window=${windowOf(currentQuery())}` }, name);

/** A vehicle of a VDA 5050 fleet goes by its own name and its order's. */
export function commitmentLink({ id, original }, exists = true) {
  return h(exists ? "a.id" : "span.id", { href: exists && `#/c/${encodeURIComponent(id)}`, title: original && id }, original ?? id);
}

export const commitmentCell = (each, exists) => [commitmentLink(each, exists), Boolean(each.workflow) && !each.original && h("span.muted.workflow", each.workflow)];

export const currentQuery = () => new URLSearchParams(location.hash.split("?")[1]);

/** This page's address with some filters changed. That leads back to the first page of its list. */
export function withQuery(query, changes, trail = []) {
  const changed = new URLSearchParams(query);
  changed.delete("before");
  changed.delete("after");
  for (const [name, value] of Object.entries(changes)) value ? changed.set(name, value) : changed.delete(name);
  for (const cursor of trail) changed.append("before", cursor);
  return `${location.hash.split("?")[0] || "#/"}?${changed}`;
}

export function choice(href, isChosen, ...content) {
  return h("a", { href, "aria-current": isChosen && "true" }, content);
}

export const windowOf = (query) => query.get("window") ?? DEFAULT_WINDOW;

export function windows(query) {
  return h("nav.choices", { "aria-label": "Time shown" }, [...WINDOWS].map(([each, name]) =>
    choice(withQuery(query, { window: each }, query.getAll("before")), each === windowOf(query), name)));
}

/** A commitment's domains in order of first use. The one that it is in stands out. */
export function domains({ domains, domain }, show = (name) => name) {
  return h("span.route", domains.map((each) => h("span", { "data-here": each === domain }, show(each))));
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
