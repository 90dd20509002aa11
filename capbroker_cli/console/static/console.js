// Polls the Broker for the view that the address names, and draws it. All of a view's state is in the address.

import { commitmentView } from "./commitment.js";
import { h, patch, visible } from "./dom.js";
import { domainView } from "./domain-page.js";
import { overviewView } from "./overview.js";
import { currentQuery, readTime, withQuery } from "./parts.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 10000;
// While answers stay slow they are asked for less often, so that watching cannot take much from the Broker's work.
const THRIFT = 5;

const page = document.getElementById("page");
const link = document.getElementById("link");
let timer;
let latest = 0;
let shown = null;
let tookMs = 0;
// Where the other pages lead back to, so that the filters are kept.
let overview = "#/";

class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function ask(path, query = {}) {
  const token = sessionStorage.getItem("token");
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  const response = await fetch(`api/${path}?${given}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS),
  });
  if (!response.ok) throw new Refused(response.status, (await response.text()).trim());
  return response.json();
}

async function refresh() {
  clearTimeout(timer);
  const [mine, began] = [++latest, performance.now()];
  const [path, query] = [location.hash.slice(1).split("?")[0], currentQuery()];
  const [, kind, name] = path.match(/^\/([cd])\/(.+)/) ?? [];
  if (!kind) overview = location.hash || "#/";
  let view;
  try {
    view = await (kind === "c" ? commitmentView(ask, name, overview) : kind ? domainView(ask, name, query, overview) : overviewView(ask, query));
  } catch (error) {
    view = failureView(error);
  }
  if (mine !== latest) return;
  link.textContent = view.trouble ?? "Live";
  document.body.dataset.link = !view.content ? "lost" : view.trouble ? "troubled" : "live";
  // When the Broker is away, what it last said stays, dimmed. Another page's content would mislead.
  if (view.content || shown !== path) patch(page, view.content ?? []);
  if (shown !== path) scrollTo(0, 0);
  shown = path;
  document.title = visible([view.title, "Capability Broker"].filter(Boolean).join(" · "));
  const tookBeforeMs = tookMs;
  tookMs = performance.now() - began;
  const pauseMs = Math.min(TIMEOUT_MS, Math.max(POLL_MS, THRIFT * Math.min(tookMs, tookBeforeMs)));
  if (view.isLocked) page.querySelector("input").focus();
  else if (!document.hidden) timer = setTimeout(refresh, pauseMs);
}

function failureView(error) {
  if (error.status === 401) return { trouble: "Locked", isLocked: true, content: [tokenForm()] };
  if (error.status < 500) return { content: [h("p.empty", error.message, h("br"), h("a", { href: "#/" }, "Overview"))] };
  if (error instanceof Refused) return { trouble: error.message };
  console.warn(error);
  return { trouble: "No answer from the Broker. Retrying" };
}

function tokenForm() {
  return h("form.card.unlock",
    h("h1", "This console needs a token"),
    h("p.muted", "It is the Broker's ", h("code", "CAPBROKER_HTTP_TOKEN"), ". This tab remembers it until it is closed."),
    h("input", { type: "password", name: "token", autocomplete: "off", "aria-label": "Token", required: "", pattern: "\\s*[!-~]+\\s*" }),
    h("button.button", "Open"),
    sessionStorage.getItem("token") && h("p.wrong", { role: "alert" }, "That token was not accepted."));
}

/** A stamp makes the address a new one each time that the form is sent. */
function valuesOf(form) {
  const read = ({ name, value, dataset }) => [name, value && "time" in dataset ? String(readTime(value)) : value];
  const stamp = form.dataset.stamp ? [[form.dataset.stamp, Date.now()]] : [];
  return Object.fromEntries([...[...form.querySelectorAll("input")].map(read), ...stamp]);
}

page.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = event.target;
  if (form.matches(".unlock")) sessionStorage.setItem("token", form.elements.token.value.trim());
  else history.pushState(null, "", withQuery(currentQuery(), valuesOf(form)));
  refresh();
});
page.addEventListener("input", ({ target }) => {
  if (!target.dataset.filter) return;
  history.replaceState(null, "", withQuery(currentQuery(), { [target.dataset.filter]: target.value }));
  refresh();
});
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
