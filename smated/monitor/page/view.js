// The page's parts, from top to bottom.

import { bar, ceiling, chart, shareBar } from "./charts.js";
import { html } from "./dom.js";
import { KEPT_SECONDS, total } from "./history.js";
import { NOTHING, counted, duration, milliseconds, number, percent, rate, scaled } from "./units.js";
import { SIGNS, classProtection, linkState, linksUp, protection, tunnelHeadline } from "./words.js";

const SHORTEST_SPAN_SECONDS = 60; // so that a page just opened does not stretch two points over a chart
const SHARE_SECONDS = 10; // parity rotates among the links, so one second's share would jump about
const LOW_SHARE = 0.8; // of an allowance, at which the daemon warns
const WORST_FIRST = ["bad", "warn", "plain", "good"];

const sign = (tone) => html("span", { class: "sign", "aria-hidden": true }, SIGNS[tone]);
const badge = ({ tone, text }) => html("span", { class: `badge ${tone}` }, sign(tone), html("span", {}, text));
const name = (text) => html("bdi", {}, text);
const note = (...text) => html("p", { class: "note" }, ...text);

export function banner({ tone, text, detail }) {
  const heading = html("h1", { "aria-live": "polite" }, sign(tone), html("span", {}, text));
  return html("header", { class: tone }, heading, note(detail));
}

// Each cell carries its heading, which a narrow screen shows beside it.
function table(headings, rows) {
  const cell = (content, index) =>
    index ? html("td", { "data-heading": headings[index] }, content) : html("th", { scope: "row" }, content);
  return html(
    "table",
    {},
    html("thead", {}, html("tr", {}, headings.map((text) => html("th", { scope: "col" }, text)))),
    html("tbody", {}, rows.map((row) => html("tr", {}, row.map(cell)))),
  );
}

export function sites(histories) {
  const rank = (history) => WORST_FIRST.indexOf(protection(history.status).tone);
  const row = ({ status, points }) => {
    const latest = [...points.values()].flatMap((each) => each.slice(-1));
    return [
      html("a", { href: `#${new URLSearchParams({ site: status.site })}` }, name(status.site)),
      badge(protection(status)),
      linksUp(status),
      rate(total(latest, "sending")),
      rate(total(latest, "receiving")),
      number(total(status.classes, "packets_lost")),
    ];
  };
  const rows = [...histories].sort((one, other) => rank(one) - rank(other)).map(row);
  const headings = ["Site", "State", "Links up", "Sending", "Receiving", "Lost"];
  return html("section", { id: "sites" }, html("h2", {}, "Sites"), table(headings, rows));
}

export function siteTitle(history, now) {
  const title = html("h2", {}, "Site ", name(history.status.site));
  return html("section", { id: "site" }, title, html("p", {}, badge(tunnelHeadline(history, now))));
}

export function links({ status, points }) {
  const all = [...points.values()].flat();
  const end = all.reduce((latest, each) => Math.max(latest, each.time), 0);
  const start = all.reduce((first, each) => Math.min(first, each.since), end - SHORTEST_SPAN_SECONDS);
  const span = { start: Math.max(start, end - KEPT_SECONDS), end };
  // One scale of rates for all links, so that they can be compared.
  const topRate = ceiling(all.flatMap((each) => [each.sending, each.receiving]), 100e3);
  const cards = status.paths.map((path) => link(path, points.get(path.name), span, topRate));
  return html(
    "section",
    { id: "links" },
    html("h2", {}, "Links"),
    note(capacity(status), `Charts show the last ${duration(span.end - span.start)}, shaded where a link was down.`),
    cards.length ? html("div", { class: "cards" }, cards) : html("p", {}, "The site has not named its links yet."),
  );
}

function capacity(status) {
  if (!status.up) return null;
  const guarded = status.protect ? `, of which ${rate(status.protected_rate)} can be protected` : "";
  return `They can send about ${rate(status.total_rate)}${guarded}. `;
}

function link(path, points, span, topRate) {
  const state = linkState(path);
  const single = (field, label, format, floor) =>
    chart({ points, span, series: { [field]: label }, format, top: ceiling(points.map((each) => each[field]), floor) });
  const recent = points.filter((each) => each.time > span.end - SHARE_SECONDS);
  return html(
    "article",
    { class: state.tone },
    html("h3", {}, name(path.name), badge(state)),
    html("p", { class: "reason" }, path.reason),
    chart({ points, span, series: { sending: "Out", receiving: "In" }, format: rate, top: topRate }),
    single("delay", "Round trip", milliseconds, 0.01),
    single("loss", "Loss before repair", percent, 0.01),
    shareBar("Out", recent.map((each) => each.sent)),
    shareBar("In", recent.map((each) => each.received)),
    allowance(path),
    note(linkFacts(path).filter(Boolean).join(" · ")),
  );
}

function allowance({ allowance: bytes, allowance_used: used, allowance_renews: renews, allowance_runs_out: runsOut }) {
  if (!bytes) return null;
  const tone = used >= bytes ? "bad" : runsOut || used >= LOW_SHARE * bytes ? "warn" : "plain";
  const outlook = used >= bytes ? "Spent" : runsOut ? `Runs out on ${runsOut} at this pace` : "Lasts at this pace";
  const use = bar("Data", Math.min(100, Math.round((100 * used) / bytes)), `${scaled(used, "B")} of ${scaled(bytes, "B")}`);
  return html("div", { class: `allowance ${tone}` }, use, html("p", {}, `${outlook}; renews on ${renews}.`));
}

function linkFacts(path) {
  return [
    path.state === "up" && `can send about ${rate(path.rate)}`,
    path.role !== "working" && path.role,
    path.metered && "metered",
    `${scaled(path.bytes_sent + path.bytes_received, "B")} ${path.allowance ? "since the start" : "used"}`,
    path.failures && `failed ${counted(path.failures, "time")}`,
    path.authentication_failures && `${number(path.authentication_failures)} corrupted or forged`,
    path.endpoint && `to ${path.endpoint}`,
  ];
}

export function classes({ status }) {
  const counts = ["packets_sent", "queue_drops", "packets_received", "shards_repaired", "packets_lost"];
  const row = (traffic) => [
    name(traffic.name),
    badge(classProtection(traffic)),
    traffic.cost ? `${traffic.cost.toFixed(2)} ×` : NOTHING,
    ...counts.map((count) => number(traffic[count])),
  ];
  const headings = ["Class", "Survives", "Cost", "Sent", "Dropped", "Received", "Repaired", "Lost"];
  return html(
    "section",
    { id: "classes" },
    html("h2", {}, "Classes"),
    note("Cost is bytes on the links for each byte carried. Packets are dropped when more is offered than the links take."),
    table(headings, status.classes.map(row)),
    note(`smated ${status.version} runs `, name(status.device), ` as a ${status.end}, on the ${status.engine} engine.`),
  );
}
