// A tunnel's recent past. The page keeps it, so that it costs the daemon nothing while nobody looks.

export const KEPT_SECONDS = 300;
const STORED = "charts-1"; // the number is of the format

export const total = (items, field) => items.reduce((sum, item) => sum + item[field], 0);

export class History {
  status = null;
  points = new Map(); // by path name, oldest first
  lastLoss = null; // when the count of lost packets last grew
  #time = null;

  // The charts outlast a reload of the page. A browser may refuse to store them, and then they start empty.
  save() {
    const stored = { status: this.status, points: [...this.points], lastLoss: this.lastLoss, time: this.#time };
    try {
      sessionStorage.setItem(STORED, JSON.stringify(stored));
    } catch {}
  }

  static restore(now) {
    try {
      const { status, points, lastLoss, time } = JSON.parse(sessionStorage.getItem(STORED));
      if (!(time <= now && now < time + KEPT_SECONDS)) return null;
      const history = Object.assign(new History(), { status, points: new Map(points), lastLoss });
      history.#time = time;
      return history;
    } catch {
      return null;
    }
  }

  add(status, time) {
    const before = this.status?.pid === status.pid ? this.status : null; // a restart resets the counts
    const points = new Map();
    for (const path of status.paths) {
      const earlier = before?.paths.find((each) => each.name === path.name);
      const kept = (this.points.get(path.name) ?? []).filter((each) => each.time > time - KEPT_SECONDS);
      points.set(path.name, earlier ? [...kept, point(earlier, path, this.#time, time)] : kept);
    }
    if (!before) this.lastLoss = null;
    else if (total(status.classes, "packets_lost") > total(before.classes, "packets_lost")) this.lastLoss = time;
    [this.status, this.points, this.#time] = [status, points, time];
  }
}

function point(earlier, path, since, time) {
  const growth = (read) => Math.max(0, read(path) - read(earlier));
  const shards = (way) => ({ data: growth((each) => each[way].data), parity: growth((each) => each[way].parity) });
  const up = path.state === "up";
  return {
    since,
    time,
    up,
    sending: (8 * growth((each) => each.bytes_sent)) / (time - since),
    receiving: (8 * growth((each) => each.bytes_received)) / (time - since),
    delay: up ? path.round_trip : null,
    loss: up ? path.loss : null,
    sent: shards("shards_sent"),
    received: shards("shards_received"),
  };
}
