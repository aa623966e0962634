// What the status means, in words. Each judgement has a tone: good, warn, bad or plain.

import { total } from "./history.js";
import { counted, duration, number } from "./units.js";

// So that no tone depends on colour.
export const SIGNS = { good: "✓", warn: "!", bad: "✕", plain: "–" };

export const isShort = (traffic) => traffic.protect_in_force < traffic.protect_wanted;

export function protection(status) {
  if (status.in_service === false) return { tone: "bad", text: "Out of service: the hub's log says why" };
  if (!status.up) {
    return { tone: "bad", text: `Down: ${status.end === "site" ? "no link reaches the hub" : "waiting for the site"}` };
  }
  const usual = status.classes.find((each) => each.name === "default");
  const tone = status.classes.some(isShort) ? "warn" : usual.protect_in_force ? "good" : "plain";
  if (!usual.protect_in_force) {
    const some = status.classes.some((each) => each.protect_in_force);
    return { tone, text: some ? "Protected only in some classes" : "Not protected" };
  }
  const whose = usual.automatic ? "Light flows protected" : "Protected";
  const shortfall = tone === "warn" ? ", which is below target" : "";
  return { tone, text: `${whose} against ${counted(usual.protect_in_force, "link failure")}${shortfall}` };
}

// A packet that this end's queue dropped never met a link, as at any router. It is told apart from a loss.
function losses(history, now) {
  const lost = total(history.status.classes, "packets_lost");
  if (!lost) return total(history.status.classes, "queue_drops") ? "Nothing lost on the links" : "Nothing lost";
  const when = history.lastLoss === null ? "earlier" : `so far, the last ${duration(now - history.lastLoss)} ago`;
  return `${counted(lost, "packet")} lost ${when}`;
}

export function tunnelHeadline(history, now) {
  const { status } = history;
  const { tone, text } = protection(status);
  const count = (field) => total(status.classes, field);
  const dropped = count("queue_drops") ? ` Its queue dropped ${number(count("queue_drops"))} before sending.` : "";
  return {
    tone: tone !== "bad" && losing(history, now) ? "warn" : tone,
    text: `${text}. ${losses(history, now)}.`,
    detail:
      `${linksUp(status)} links up. Since it started, this ${status.end} has received ` +
      `${counted(count("packets_received"), "packet")} and repaired ${number(count("shards_repaired"))}.${dropped} ` +
      "Losses on the way out are counted at the other end.",
  };
}

// A loss draws attention for long enough to be seen by someone who glances at the page.
const ALARM_SECONDS = 60;
const losing = (history, now) => history.lastLoss !== null && now - history.lastLoss < ALARM_SECONDS;

export const linksUp = ({ paths }) => `${paths.filter((path) => path.state === "up").length} of ${paths.length}`;

export function hubHeadline(histories, now) {
  const tones = histories.map((each) => protection(each.status).tone);
  const count = (tone) => tones.filter((each) => each === tone).length;
  const others = { bad: "down", warn: "below target", plain: "unprotected by choice" };
  const parts = Object.entries(others).flatMap(([tone, words]) => (count(tone) ? [`${count(tone)} ${words}`] : []));
  const lost = total(histories.flatMap((each) => each.status.classes), "packets_lost");
  const uneasy = count("warn") || histories.some((each) => losing(each, now));
  return {
    tone: count("bad") ? "bad" : uneasy ? "warn" : count("good") ? "good" : "plain",
    text:
      `${[`${count("good")} of ${counted(tones.length, "site")} protected`, ...parts].join(", ")}. ` +
      (lost ? `${counted(lost, "packet")} lost.` : "Nothing lost."),
    detail: "Losses are of packets on their way to this hub, since the daemon started.",
  };
}

export function silenceHeadline(answered, now) {
  return {
    tone: "bad",
    text: "The daemon is not answering.",
    detail:
      "It has stopped, or this browser cannot reach it. The page keeps asking." +
      (answered === null ? "" : ` What is below is ${duration(now - answered)} old.`),
  };
}

export function linkState(path) {
  if (path.state === "down") return { tone: "bad", text: "down" };
  if (path.state === "init") return { tone: "bad", text: "one-way" };
  if (path.verdict !== "sound") return { tone: "warn", text: path.verdict };
  return path.use === "standby" ? { tone: "plain", text: "standby" } : { tone: "good", text: "up" };
}

export function classProtection(traffic) {
  const level = traffic.protect_in_force ? counted(traffic.protect_in_force, "failure") : "no failure";
  const wanted = isShort(traffic) ? `, of ${traffic.protect_wanted} wanted` : "";
  const shedding = traffic.automatic ? "; heavy flows get less parity" : "; no room for parity";
  return {
    tone: isShort(traffic) ? "warn" : traffic.protect_in_force ? "good" : "plain",
    text: `${level}${wanted}${traffic.automatic ? " (auto)" : ""}${traffic.shedding ? shedding : ""}`,
  };
}
