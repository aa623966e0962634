// Numbers as people read them.

export const NOTHING = "–";

export const number = (count) => count.toLocaleString("en");

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

// To three figures, with a decimal prefix.
export function scaled(value, unit) {
  const prefixes = ["", "k", "M", "G", "T", "P"];
  while (value >= 999.5 && prefixes.length > 1) {
    value /= 1000;
    prefixes.shift();
  }
  return `${Number(value.toPrecision(3))} ${prefixes[0]}${unit}`;
}

export const rate = (bits) => scaled(Math.round(bits), "bit/s");

export const milliseconds = (seconds) => `${Number((seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0))} ms`;

export const percent = (fraction) => `${Number((fraction * 100).toFixed(fraction < 0.1 ? 1 : 0))}%`;

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}
