// The last day and month of a tunnel and its links, from the daemon's history.

import { html, svg } from "./dom.js";
import { counted, duration } from "./units.js";

const REFRESH_SECONDS = 60; // about as often as the daemon writes
const SETTLE_SECONDS = 3; // after a link has changed, until the history has it
const PATIENCE_SECONDS = 10;
const PERIODS = {
  day: { title: "The last day", axis: ["24 h ago", "12 h ago", "now"] },
  month: { title: "The last 30 days", axis: ["30 days ago", "15 days ago", "now"] },
};
const BRIEF_SECONDS = 60; // less in a cell is drawn pale, or a satellite link's month would be all red
const HEIGHTS = { up: 3, degraded: 6, down: 10 }; // so that they differ by more than colour
const LEGEND = { up: "up", degraded: "degraded, or too little protection", down: "an outage" };
const MOMENT = { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit" };

export class Timelines {
  #known = null; // a site, and the daemon's answer for it
  #asked = null; // the site
  #states = null;
  #due = 0;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  async refresh({ site = "", paths }, now) {
    const states = paths.map((path) => `${path.state} ${path.failures}`).join();
    if (states !== this.#states) this.#due = Math.min(this.#due, now + SETTLE_SECONDS);
    this.#states = states;
    if (site === this.#asked && now < this.#due) return;
    [this.#asked, this.#due] = [site, now + REFRESH_SECONDS];
    try {
      const signal = AbortSignal.timeout(1000 * PATIENCE_SECONDS);
      const answer = await (await fetch(`history.json?${new URLSearchParams({ site })}`, { signal })).json();
      if (site === this.#asked) this.#known = { site, answer };
    } catch {
      this.#due = now + PATIENCE_SECONDS;
    }
    this.#onChange();
  }

  section({ site = "", paths }) {
    if (this.#known?.site !== site) return null;
    const { answer } = this.#known;
    const names = ["", ...paths.map((path) => path.name)];
    const panels = Object.entries(PERIODS).map(([key, words]) => panel(words, answer[key], answer.until, names));
    const legend = Object.entries(LEGEND).map(([state, words]) => html("span", { class: `mark ${state}` }, words));
    return html(
      "section",
      { id: "history" },
      html("h2", {}, "History"),
      answer.month.rows.length
        ? [html("p", { class: "note" }, legend, "Pale: under a minute. Blank: no daemon ran."), html("div", { class: "cards" }, panels)]
        : html("p", { class: "note" }, "There is none yet. If that lasts, the daemon's log says why."),
    );
  }
}

// Links that the tunnel no longer has come last.
function panel({ title, axis }, { seconds, rows }, until, names) {
  const rank = (row) => (names.includes(row.name) ? names.indexOf(row.name) : names.length);
  const since = until - seconds;
  const lines = [...rows].sort((one, other) => rank(one) - rank(other)).map((row) => line(row, since, seconds));
  const labels = html("p", { class: "note axis" }, axis.map((label) => html("span", {}, label)));
  return html("div", { class: "panel" }, html("h3", {}, title), lines, labels);
}

function line(row, since, seconds) {
  const count = row.watched.length;
  const marks = row.watched.map((_, cell) => mark(row, cell, since + (cell * seconds) / count));
  const available = `${Math.floor(row.availability * 1e4) / 100}% up`; // only what never failed has 100%
  return html(
    "figure",
    { class: "timeline" },
    html(
      "figcaption",
      {},
      html("b", {}, row.name ? html("bdi", {}, row.name) : "The tunnel"),
      html("span", {}, row.outages ? `${available}, ${counted(row.outages, "outage")}` : available),
    ),
    svg("svg", { viewBox: `0 0 ${count} ${HEIGHTS.down}`, preserveAspectRatio: "none", "aria-hidden": true }, marks),
  );
}

// A cell shows the worst that happened in it.
function mark(row, cell, time) {
  const state = ["down", "degraded"].find((each) => row[each][cell]) ?? (row.watched[cell] ? "up" : null);
  if (!state) return null;
  const shape = { class: state, x: cell, y: HEIGHTS.down - HEIGHTS[state], width: 1, height: HEIGHTS[state] };
  if (state === "up") return svg("rect", shape);
  const words = state === "down" ? "down" : row.name ? "degraded" : "below target";
  const [from, seconds] = [new Date(1000 * time).toLocaleString(undefined, MOMENT), row[state][cell]];
  const title = svg("title", {}, `From ${from}: ${words} for ${duration(seconds)}`);
  return svg("rect", { ...shape, opacity: seconds < BRIEF_SECONDS ? 0.5 : 1 }, title);
}
