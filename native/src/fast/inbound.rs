//! The way in: open, repair, resequence. Follows `smated/core/tunnel.py` and `smated/core/egress`.

use std::slice::from_ref;

use bytes::Bytes;
use pyo3::prelude::*;

use super::FastPath;
use crate::batch::{detach, total, Packer};
use crate::wire::{ahead, counter_of, stamp_of, COVERED, PARITY, POLL, REPORT};

/// So many datagrams in one read mean that the rest of their rounds is waiting at the other sockets.
const BULK_DATAGRAMS: usize = 8;

/// While no path has lost a shard, a shorter gap comes from their unequal delays, and closes by itself.
pub const GAP_SECONDS: f64 = 0.03;

impl FastPath {
    /// Takes shards for as long as each is authentic, and the next that its path owes. Returns how many.
    pub fn receive(&mut self, datagrams: &[Bytes], route: &Bound<'_, PyAny>, now: f64) -> PyResult<usize> {
        let py = route.py();
        let Some(index) = self.ports.iter().position(|port| port.terms.route.is(route)) else { return Ok(0) };
        let mut taken = 0;
        for run in datagrams.chunk_by(|one, next| one.first() == next.first()) {
            let bodies = self.open(py, index, run);
            taken += bodies.len();
            self.note_shards(bodies.len(), now);
            if bodies.len() < run.len() {
                self.accept(py, index, &detach(&run[..bodies.len()]), &bodies, now)?;
                break;
            }
            self.accept(py, index, run, &bodies, now)?;
        }
        if taken > 0 {
            self.repair_due = datagrams.len() >= BULK_DATAGRAMS;
            self.deliver(py, !self.repair_due, now)?;
        }
        Ok(taken)
    }

    /// The bodies of the first shards, as far as nothing is out of the ordinary.
    fn open(&mut self, py: Python<'_>, index: usize, shards: &[Bytes]) -> Vec<Bytes> {
        let (terms, Some(loan)) = (&mut self.ports[index].terms, &self.loan) else { return Vec::new() };
        let (mut window, [high, low]) = (terms.window.borrow_mut(py), loan.session.to_be_bytes());
        let mut bodies = Packer::with_capacity(total(shards));
        for shard in shards {
            let is_ours =
                matches!(**shard, [REPORT..=PARITY, a, b, id, ..] if [a, b, id] == [high, low, terms.id]);
            let is_next = ahead(counter_of(shard), window.newest as u32) == 1
                && ahead(stamp_of(shard), terms.stamp) >= 0;
            if !(is_ours && is_next && terms.open_into(shard, &mut bodies.data)) {
                break;
            }
            bodies.end_item();
            (window.newest, terms.stamp) = (window.newest + 1, stamp_of(shard));
        }
        bodies.finish().0
    }

    /// Passes admitted shards of one kind on, and tallies them.
    fn accept(
        &mut self,
        py: Python<'_>,
        index: usize,
        shards: &[Bytes],
        bodies: &[Bytes],
        now: f64,
    ) -> PyResult<()> {
        let (Some(last), Some(loan)) = (shards.last(), &self.loan) else { return Ok(()) };
        let (kind, id, stamp) = (last[0], last[3], stamp_of(last));
        let local_stamp = self.stamp(now);
        if kind <= POLL {
            for (shard, body) in shards.iter().zip(bodies) {
                let timing = (stamp_of(shard), local_stamp, now);
                if self.ports[index].hear(kind, shard.len(), timing, body) {
                    self.arrivals.add_routine(id, shard.len(), timing, body);
                } else {
                    self.arrivals.add_control(id, kind, shard.len(), timing, body);
                    self.call_core_at(now);
                }
            }
            return Ok(());
        }
        match kind {
            PARITY => loan.repairer.borrow_mut(py).keep_parity(bodies),
            COVERED => loan.repairer.borrow_mut(py).keep_data(shards, now),
            _ => {}
        }
        if kind != PARITY {
            loan.resequencer.borrow_mut(py).accept_all(py, bodies, stamp, id, now)?;
        }
        let (size, timing) = (total(shards), (stamp, local_stamp, now));
        let due = self.ports[index].note_received(kind, shards.len(), size, timing);
        self.call_core_at(due.max(now));
        self.arrivals.add_shards(id, kind, shards.len(), size, timing);
        self.note_packets(if kind == PARITY { 0 } else { shards.len() }, now);
        Ok(())
    }

    /// Lines up the frames that are whole. A gap that lasts, or a frame from a wrong source, calls the core.
    pub(super) fn deliver(&mut self, py: Python<'_>, repairs: bool, now: f64) -> PyResult<()> {
        if repairs {
            self.repair(py, now)?;
        }
        let Some(loan) = &self.loan else { return Ok(()) };
        let mut resequencer = loan.resequencer.borrow_mut(py);
        let allows = |frame: &Bytes| self.sources.as_ref().is_none_or(|sources| sources.get().allows(frame));
        let is_allowed = resequencer.whole().iter().all(allows);
        if is_allowed {
            self.frames.append(resequencer.whole());
        }
        self.gap_due = if is_allowed { resequencer.gap_deadline(GAP_SECONDS) } else { now };
        Ok(())
    }

    fn repair(&mut self, py: Python<'_>, now: f64) -> PyResult<()> {
        let Some(loan) = &self.loan else { return Ok(()) };
        let (mut repairer, [high, low]) = (loan.repairer.borrow_mut(py), loan.session.to_be_bytes());
        for shard in repairer.repair(py, now)?.0 {
            let (mut body, is_ours) = (Vec::new(), shard.starts_with(&[COVERED, high, low]));
            let port = self.ports.iter().find(|port| is_ours && port.terms.id == shard[3]);
            let Some(port) = port.filter(|port| port.terms.open_into(&shard, &mut body)) else {
                self.strays.push(shard);
                (self.tallied, self.called_at) = (self.tallied + 1, now);
                continue;
            };
            let (id, body) = (port.terms.id, Bytes::from(body));
            let stamp =
                port.terms.window.borrow_mut(py).note_all_rebuilt(from_ref(&shard), from_ref(&body), now);
            repairer.keep_data(from_ref(&shard), now);
            loan.resequencer.borrow_mut(py).accept_all(py, from_ref(&body), stamp, id, now)?;
            self.tallied += 1;
            if !self.rebuilt_on.contains(&id) {
                self.rebuilt_on.push(id);
            }
        }
        Ok(())
    }
}
