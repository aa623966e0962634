// Asks the daemon for its status, one request at a time, and shows the answers.

import { html, update } from "./dom.js";
import { History } from "./history.js";
import { Timelines } from "./timelines.js";
import { banner, classes, links, siteTitle, sites } from "./view.js";
import { SIGNS, hubHeadline, silenceHeadline, tunnelHeadline } from "./words.js";

const POLL_SECONDS = 1;
// How long an answer may take, beyond thrice what the last took: a hub with many sites is slow by design.
const PATIENCE_SECONDS = 4;
// After a failure it waits as long as the daemon would, in case the daemon is only slow.
const LONGEST_WAIT_SECONDS = 10;
// One request can be refused because the browser's own network changed.
const FAILURES_FOR_SILENCE = 2;

const clock = () => Date.now() / 1000;

const restored = History.restore(clock());
const timelines = new Timelines(show);
let histories = new Map(restored && [[restored.status.site, restored]]); // by site; a lone tunnel's key is undefined
let answered = null;
let failures = 0;
let lastWait = 0;

async function ask() {
  const began = clock();
  const patience = Math.min(failures ? Infinity : PATIENCE_SECONDS + 3 * lastWait, LONGEST_WAIT_SECONDS);
  const signal = AbortSignal.timeout(Math.round(1000 * patience));
  const answer = await fetch("status.json", { signal });
  if (!answer.ok) throw new Error(answer.statusText);
  const statuses = [await answer.json()].flat();
  answered = clock();
  lastWait = Math.max(0, answered - began);
  histories = new Map(statuses.map(({ site }) => [site, histories.get(site) ?? new History()]));
  for (const status of statuses) histories.get(status.site).add(status, answered);
}

// The tunnel that is shown in full.
function chosen() {
  const site = new URLSearchParams(location.hash.slice(1)).get("site");
  return histories.get(site) ?? histories.values().next().value;
}

function content(now) {
  const [all, one] = [[...histories.values()], chosen()];
  const parts = one ? [links(one), timelines.section(one.status), classes(one)] : [];
  if (histories.has(undefined)) return [tunnelHeadline(one, now), parts];
  return [hubHeadline(all, now), one ? [sites(all), siteTitle(one, now), ...parts] : []];
}

function show() {
  const silent = failures >= FAILURES_FOR_SILENCE;
  if (answered === null && !silent) return;
  const [news, parts] = answered === null ? [null, []] : content(clock());
  const headline = silent ? silenceHeadline(answered, clock()) : news;
  document.title = `${SIGNS[headline.tone]} ${headline.text} – smated`;
  update(document.querySelector("header"), banner(headline));
  update(document.querySelector("main"), html("main", silent ? { class: "stale" } : {}, parts));
}

async function poll() {
  try {
    await ask();
    failures = 0;
    if (chosen()) timelines.refresh(chosen().status, clock());
  } catch (error) {
    failures += error.name === "TimeoutError" ? FAILURES_FOR_SILENCE : 1;
  }
  setTimeout(poll, 1000 * POLL_SECONDS);
  show();
}

addEventListener("hashchange", () => {
  show();
  document.getElementById("site")?.scrollIntoView();
});
addEventListener("visibilitychange", () => answered !== null && chosen()?.save()); // which a reload also causes
poll();
