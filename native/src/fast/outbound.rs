//! The way out: find each frame's order, cut, seal, and add parity. Follows `smated/core/ingress`.

use bytes::Bytes;
use pyo3::prelude::*;

use super::orders::{BinTally, Cover, Layout, Way};
use super::port::Port;
use super::FastPath;
use crate::batch::total;
use crate::cutter::Cutter;
use crate::wire::{BARE, COVERED, PIECE_BYTES, REPORT};

/// What the core takes a shard to cost, when it turns a path's room into shards.
const SHARD_BYTES: f64 = 1500.0;
/// The core is about to run within this of its deadline. Any later, and the process has been held up.
const TIMER_SLACK_SECONDS: f64 = 0.001;
/// Frames that follow each other this closely would have waited together in the core, and filled rounds.
const BURST_SECONDS: f64 = 0.0005;
const MIN_PIECE_BYTES: usize = 200;
const MAX_BLOCK_ROUNDS: usize = 88;

/// The frames of one bin, with the index of its order.
type Group = (usize, Vec<Bytes>);

/// The groups that go by one way, and so share shards.
struct Load {
    way: Py<Way>,
    groups: Vec<Group>,
}

impl Load {
    /// With the header of a piece for each frame.
    fn size(&self) -> usize {
        self.groups.iter().map(|(_, frames)| total(frames) + frames.len() * PIECE_BYTES).sum()
    }

    /// The order that the wire's bytes are charged to. They count by class, so any of them will do.
    fn payer(&self) -> usize {
        self.groups[0].0
    }
}

impl FastPath {
    /// Returns the frames that are left to the core.
    pub fn send(&mut self, py: Python<'_>, frames: Vec<Bytes>, now: f64) -> PyResult<Vec<Bytes>> {
        let Some(loads) = self.group(py, &frames, now).and_then(|groups| self.share_out(py, groups, now))
        else {
            return Ok(frames);
        };
        self.ports.iter_mut().for_each(|port| port.refill(now));
        self.close_rounds(py, now)?; // later shards would tell the peer to give up
        let mut left = Vec::new();
        for load in loads {
            let Way { cover, layout } = load.way.get();
            let send = match (layout.is_striped, cover.get().parity) {
                (false, _) => Self::send_pinned,
                (true, 0) => Self::send_bare,
                (true, _) => Self::send_rounds,
            };
            // Once frames wait in the core, no others may take the room that they wait for.
            if !left.is_empty() || send(self, py, &load, now).is_none() {
                left.extend(load.groups.into_iter().flat_map(|(_, frames)| frames));
            }
        }
        self.close_rounds(py, now)?;
        self.note_packets(frames.len() - left.len(), now);
        Ok(left)
    }

    /// `None` unless every frame has an order, since frames of one flow must not overtake each other.
    fn group(&self, py: Python<'_>, frames: &[Bytes], now: f64) -> Option<Vec<Group>> {
        let flows = self
            .loan
            .as_ref()?
            .flows
            .as_ref()
            .filter(|_| now < self.core_due() + TIMER_SLACK_SECONDS)?
            .borrow(py);
        let mut groups: Vec<Group> = Vec::new();
        for frame in frames {
            let index = *self.order_of.get(&(flows.known(frame)?.as_ptr() as usize))?;
            match groups.iter_mut().rfind(|(known, _)| *known == index) {
                Some((_, together)) => together.push(frame.clone()),
                None => groups.push((index, vec![frame.clone()])),
            }
        }
        Some(groups)
    }

    /// The most urgent first. `None` if an order has lapsed, its budget is spent, or its bin has a backlog.
    fn share_out(&self, py: Python<'_>, groups: Vec<Group>, now: f64) -> Option<Vec<Load>> {
        let mut loads: Vec<Load> = Vec::new();
        for group in groups {
            let (order, size) = (&self.orders[group.0].order, total(&group.1));
            if now >= order.lapses_at
                || size as f64 > order.budget
                || !order.queue.borrow(py).frames.is_empty()
            {
                return None;
            }
            let way = if size < order.small_bytes * group.1.len() { &order.small } else { &order.large };
            match loads.iter_mut().find(|load| load.way.is(way)) {
                Some(load) => load.groups.push(group),
                None => loads.push(Load { way: way.clone_ref(py), groups: vec![group] }),
            }
        }
        loads.sort_by_key(|load| std::cmp::Reverse(load.way.get().layout.urgency));
        Some(loads)
    }

    /// By the bins' home path, with the guards' parity to follow.
    fn send_pinned(&mut self, py: Python<'_>, load: &Load, now: f64) -> Option<()> {
        let Way { cover, layout } = load.way.get();
        let (home, parity) = (layout.paths.first()?.0, cover.get().parity);
        let has_credit = |id: &&u8| self.port(**id).is_some_and(|port| port.credit(layout.urgency) > 0.0);
        let guards = layout.guards.iter().filter(has_credit).count();
        let room = self.port(home)?.room(layout.urgency);
        if room <= (load.size() as f64 - SHARD_BYTES).max(0.0) || guards < layout.guards.len().min(parity + 1)
        {
            return None;
        }
        let bodies = self.cut(py, load, layout.body, now);
        let (shards, size) = self.send_data(py, load, home, &bodies, now);
        self.port_mut(home).pinned_bytes += size;
        if parity > 0 {
            self.add_to_rounds(py, cover, home, &shards, load.payer(), now);
        }
        Some(())
    }

    /// Striped without parity: the earliest shards take the quickest path.
    fn send_bare(&mut self, py: Python<'_>, load: &Load, now: f64) -> Option<()> {
        let layout = &load.way.get().layout;
        let slots: Vec<_> =
            self.ready(layout)?.into_iter().map(|(port, _, slots)| (port.terms.id, slots)).collect();
        if load.size().div_ceil(layout.body - PIECE_BYTES) > slots.iter().map(|(_, slots)| slots).sum() {
            return None;
        }
        let bodies = self.cut(py, load, layout.body, now);
        let mut rest = &bodies[..];
        for (index, &(id, most)) in slots.iter().enumerate() {
            let (share, after) =
                rest.split_at(if index + 1 == slots.len() { rest.len() } else { most.min(rest.len()) });
            if !share.is_empty() {
                self.send_data(py, load, id, share, now);
            }
            rest = after;
        }
        Some(())
    }

    /// Striped in whole rounds, of equal pieces unless more frames will come in time to fill a round.
    fn send_rounds(&mut self, py: Python<'_>, load: &Load, now: f64) -> Option<()> {
        let Way { cover, layout } = load.way.get();
        let Cover { parity, width, .. } = *cover.get();
        let mut ready = self.ready(layout)?;
        let most = ready.iter().map(|&(.., slots)| slots).min()?;
        let mut members: Vec<u8> = ready.iter().map(|(port, ..)| port.terms.id).collect();
        ready.sort_by(|one, other| one.1.cmp(&other.1).then(one.0.terms.turn.total_cmp(&other.0.terms.turn)));
        let guards: Vec<u8> =
            ready[..parity.min(ready.len() - 1)].iter().map(|(port, ..)| port.terms.id).collect();
        members.retain(|id| !guards.contains(id));
        members.truncate(width);

        let (size, piece, mut body) = (load.size(), layout.body - PIECE_BYTES, layout.body);
        if size > most * members.len() * piece {
            return None;
        }
        let even_width = members.len().min(size / MIN_PIECE_BYTES).max(1);
        let rounds = size.div_ceil(even_width * piece);
        let is_alone = now - std::mem::replace(&mut self.striped_at, now) > BURST_SECONDS;
        if members.len() > 1 && (layout.is_sparse && is_alone || rounds > 1) {
            members.truncate(even_width);
            body = body.min(size.div_ceil(rounds * even_width) + PIECE_BYTES + 1);
        }
        let bodies = self.cut(py, load, body, now);
        self.send_block(py, load, &bodies, members, if guards.len() == parity { &guards } else { &[] }, now);
        Some(())
    }

    /// Shards that make no whole round, or have too few guards, are left for open rounds to cover.
    fn send_block(
        &mut self,
        py: Python<'_>,
        load: &Load,
        bodies: &[Bytes],
        members: Vec<u8>,
        guards: &[u8],
        now: f64,
    ) {
        let cover = &load.way.get().cover;
        let (each, extra) = (bodies.len() / members.len(), bodies.len() % members.len());
        let mut longer = members.clone();
        longer.sort_by_key(|&id| self.is_waiting(cover, id));
        let (rounds, mut columns, mut rest) = (if guards.is_empty() { 0 } else { each }, Vec::new(), bodies);
        for id in members {
            let (share, after) = rest.split_at(each + usize::from(longer[..extra].contains(&id)));
            rest = after;
            if !share.is_empty() {
                let (mut shards, _) = self.send_data(py, load, id, share, now);
                if shards.len() > rounds {
                    self.add_to_rounds(py, cover, id, &shards.split_off(rounds), load.payer(), now);
                }
                columns.push(shards);
            }
        }
        if rounds > 0 {
            self.send_parity(py, &columns, guards, load.payer(), now);
        }
    }

    /// The paths of a stripe that have room, with their ranks and that room in shards.
    fn ready(&self, layout: &Layout) -> Option<Vec<(&Port, usize, usize)>> {
        let mut ready = Vec::with_capacity(layout.paths.len());
        for &(id, rank) in &layout.paths {
            let port = self.port(id)?;
            match (port.room(layout.urgency) / SHARD_BYTES).ceil() as usize {
                0 if layout.needed.contains(&id) => return None,
                0 => {}
                slots => ready.push((port, rank, slots.min(MAX_BLOCK_ROUNDS))),
            }
        }
        Some(ready)
    }

    /// Numbers the frames in their bins' own queues, and tallies them.
    fn cut(&mut self, py: Python<'_>, load: &Load, body: usize, now: f64) -> Vec<Bytes> {
        let mut cutter = Cutter::of_size(body);
        for (index, frames) in &load.groups {
            let size = total(frames);
            let order = &mut self.orders[*index].order;
            let (is_large, mut queue) =
                (size >= order.small_bytes * frames.len(), order.queue.borrow_mut(py));
            order.budget -= size as f64;
            queue.frames.extend(frames.iter().map(|frame| (now, frame.clone())));
            if load.way.get().layout.is_striped {
                cutter.pour(&mut queue, order.label, f64::INFINITY, usize::MAX);
            } else {
                cutter.place(&mut queue, order.label, f64::INFINITY);
            }
            drop(queue);
            self.frames_sent += frames.len();
            let BinTally(count, bytes, large_bytes, ..) = self.tally_of(*index, now);
            (*count, *bytes) = (*count + frames.len(), *bytes + size);
            *large_bytes += if is_large { size } else { 0 };
        }
        cutter.finish().0
    }

    fn send_data(
        &mut self,
        py: Python<'_>,
        load: &Load,
        id: u8,
        bodies: &[Bytes],
        now: f64,
    ) -> (Vec<Bytes>, usize) {
        let Way { cover, layout } = load.way.get();
        if layout.is_kept {
            self.port_mut(id).keep(cover.get().owner.clone_ref(py), bodies, now);
        }
        self.send_shards(
            py,
            id,
            if cover.get().parity > 0 { COVERED } else { BARE },
            bodies,
            load.payer(),
            now,
        )
    }

    /// Seals the bodies and lines them up. Returns the shards, and their bytes on the wire.
    pub(super) fn send_shards(
        &mut self,
        py: Python<'_>,
        id: u8,
        kind: u8,
        bodies: &[Bytes],
        payer: usize,
        now: f64,
    ) -> (Vec<Bytes>, usize) {
        let (shards, size) = self.line_up(py, id, kind, bodies, now);
        let due = self.port_mut(id).note_sent(now);
        self.call_core_at(due);
        self.tally_of(payer, now).3 += size;
        (shards, size)
    }

    /// Call after closing rounds, since a report tells the peer that nothing earlier will follow.
    pub(super) fn send_reports(&mut self, py: Python<'_>, now: f64) {
        let stamp = self.stamp(now);
        for index in 0..self.ports.len() {
            if let Some(body) = self.ports[index].take_report(py, stamp, now) {
                self.line_up(py, self.ports[index].terms.id, REPORT, &[body], now);
            }
        }
    }

    fn line_up(
        &mut self,
        py: Python<'_>,
        id: u8,
        kind: u8,
        bodies: &[Bytes],
        now: f64,
    ) -> (Vec<Bytes>, usize) {
        let (stamp, session) = (self.stamp(now), self.loan.as_ref().expect("ports come with a loan").session);
        self.note_shards(bodies.len(), now);
        let port = self.port_mut(id);
        let (shards, size) = port.seal(kind, session, stamp, bodies, now);
        let (route, batches) = (port.terms.route.clone_ref(py), port.terms.batches);
        self.datagrams.push((route, shards.clone(), batches));
        (shards, size)
    }

    fn tally_of(&mut self, index: usize, now: f64) -> &mut BinTally {
        let tally = &mut self.orders[index].tally;
        if tally.1 + tally.3 == 0 {
            self.used.push(index);
            tally.4 = now;
        }
        tally.5 = now;
        tally
    }

    pub(super) fn port_mut(&mut self, id: u8) -> &mut Port {
        self.ports.iter_mut().find(|port| port.terms.id == id).expect("only a lent path is chosen")
    }
}
