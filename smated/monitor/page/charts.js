// Small charts. Lines differ by dash and bars by hatching, so that they read without colour.

import { html, svg } from "./dom.js";
import { total } from "./history.js";
import { NOTHING } from "./units.js";

const [WIDTH, HEIGHT] = [300, 50];

// The least of 1, 2, 5, 10, 20... times `floor` that holds every value.
export function ceiling(values, floor) {
  const highest = values.reduce((most, value) => Math.max(most, value ?? 0), floor);
  const decade = 10 ** Math.floor(Math.log10(highest / floor)) * floor;
  return [1, 2, 5, 10].map((step) => step * decade).find((top) => top >= highest) ?? highest;
}

// `series` maps a field of the points to its label. `span` is the time that the width stands for.
export function chart({ points, span, series, format, top }) {
  const x = (time) => (Math.max(0, (time - span.start) / (span.end - span.start)) * WIDTH).toFixed(1);
  const y = (value) => ((1 - value / top) * HEIGHT).toFixed(1);
  const lines = Object.keys(series).map((field, index) =>
    svg("path", { class: `line series-${index}`, d: trace(points, field, x, y) }),
  );
  const outages = points
    .filter((each) => !each.up)
    .map((each) => `M${x(each.since)} 0H${x(each.time)}V${HEIGHT}H${x(each.since)}Z`);
  const legend = Object.entries(series).map(([field, label], index) => {
    const latest = points.at(-1)?.[field] ?? null;
    const value = html("b", {}, latest === null ? NOTHING : format(latest));
    return html("span", { class: `key series-${index}` }, `${label} `, value);
  });
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": true };
  return html(
    "figure",
    {},
    html("figcaption", {}, legend),
    html("small", { class: "scale" }, format(top)),
    svg("svg", frame, svg("path", { class: "outage", d: outages.join("") }), lines),
  );
}

// The line breaks where nothing was measured, and where the daemon restarted.
function trace(points, field, x, y) {
  const step = (point, index) => {
    if (point[field] === null) return "";
    const joined = index > 0 && points[index - 1][field] !== null && points[index - 1].time === point.since;
    return `${joined ? "" : `M${x(point.since)} ${y(point[field])}`}L${x(point.time)} ${y(point[field])}`;
  };
  return points.map(step).join("");
}

// `shards` is a list of counts of data and parity.
export function shareBar(label, shards) {
  const [data, parity] = [total(shards, "data"), total(shards, "parity")];
  const share = Math.round((100 * data) / (data + parity)) || 0;
  return data + parity ? bar(label, share, `${share}% data, ${100 - share}% parity`) : bar(label, null, "no data or parity");
}

export function bar(label, percent, words) {
  const filled = svg("svg", { "aria-hidden": true }, svg("rect", { width: `${percent ?? 0}%`, height: "100%" }));
  const parts = [html("span", {}, label), filled, html("span", {}, words)];
  return html("div", { class: percent === null ? "share empty" : "share" }, parts);
}
