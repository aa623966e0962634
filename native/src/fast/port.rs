//! One path while it is lent: its keys, counter and pace, and the tally of what it has carried.
//!
//! The terms are described in `smated/core/engine/fast_path.py`.

use bytes::Bytes;
use pyo3::prelude::*;

use super::arrivals::Timing;
use super::routine::{Expecting, Telling};
use crate::batch::{total, Batch};
use crate::cipher::Cipher;
use crate::window::Window;
use crate::wire::{BARE, PARITY, REPORT};

/// The ranks of a way's `urgency`.
const HEAVY: u8 = 0;
const SMALL: u8 = 2;

#[derive(FromPyObject)]
pub struct Terms {
    #[pyo3(item(0))]
    pub id: u8,
    #[pyo3(item(1))]
    pub route: Py<PyAny>,
    #[pyo3(item(2))]
    overhead: usize,
    #[pyo3(item(3))]
    pub batches: bool,
    #[pyo3(item(4))]
    sealer: Py<Cipher>,
    #[pyo3(item(5))]
    counter: u64,
    #[pyo3(item(6))]
    sent_bytes: usize,
    #[pyo3(item(7))]
    opener: Option<Py<Cipher>>,
    #[pyo3(item(8))]
    pub window: Py<Window>,
    #[pyo3(item(9))]
    pub stamp: u32,
    #[pyo3(item(10))]
    pub turn: f64,
    #[pyo3(item(11))]
    turn_step: f64,
    #[pyo3(item(12))]
    pace: Pace,
    #[pyo3(item(13))]
    calls: Calls,
    #[pyo3(item(14))]
    packets_until_poll: f64,
    #[pyo3(item(15))]
    routine: Option<(Telling, Expecting)>,
}

impl Terms {
    /// Appends the shard's body, if it is authentic and this path's shards may be opened here.
    pub fn open_into(&self, shard: &[u8], bodies: &mut Vec<u8>) -> bool {
        self.opener.as_ref().is_some_and(|opener| opener.get().open_into(shard, bodies))
    }
}

struct Pace {
    credit: f64,
    refilled_at: f64,
    rate: f64,
    most_credit: f64,
    advance: f64,
    debt: f64,
    window_left: f64,
    light_window_left: f64,
}

struct Calls {
    answer_within: f64,
    report_at: f64,
    light_bytes: f64,
    prompt_at: f64,
    many_bytes: f64,
    quick_at: f64,
}

impl FromPyObject<'_, '_> for Pace {
    type Error = PyErr;

    fn extract(tuple: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let (credit, refilled_at, rate, most_credit, advance, debt, window_left, light_window_left) =
            tuple.extract()?;
        Ok(Self { credit, refilled_at, rate, most_credit, advance, debt, window_left, light_window_left })
    }
}

impl FromPyObject<'_, '_> for Calls {
    type Error = PyErr;

    fn extract(tuple: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let (answer_within, report_at, light_bytes, prompt_at, many_bytes, quick_at) = tuple.extract()?;
        Ok(Self { answer_within, report_at, light_bytes, prompt_at, many_bytes, quick_at })
    }
}

/// The counter after shards that left together, when they did, the path's bytes so far, and bytes for each.
type Train = (u64, f64, usize, f64);
/// The largest train of several shards: how many, their bytes, and the counter after them.
type Burst = (usize, usize, u64);
/// Bodies that may have to be resent: the owner of their cover, the first one's counter, and when they left.
type Kept = (Py<PyAny>, u64, f64, Batch);
/// The counter after each report; when the last left; and the shards, bytes and least lag that have come since.
type Reports = (Vec<u64>, f64, usize, usize, Option<u32>);
/// The path's id, and then what is in the fields of `Port` and `Pace`.
pub type Departures =
    (u8, Vec<Train>, Option<Burst>, usize, usize, usize, f64, f64, Vec<Kept>, Option<Reports>);

pub struct Port {
    pub terms: Terms,
    trains: Vec<Train>,
    burst: Option<Burst>,
    data: usize,
    parity: usize,
    pub pinned_bytes: usize,
    kept: Vec<Kept>,
    reports: Vec<u64>,
    /// The shards that want a report, and the bytes of all, that have come since the last of those.
    unreported: (usize, usize),
}

impl Port {
    pub fn new(terms: Terms) -> Self {
        let (trains, burst, data, parity, pinned_bytes, kept, reports, unreported) = Default::default();
        Self { terms, trains, burst, data, parity, pinned_bytes, kept, reports, unreported }
    }

    pub fn departures(self) -> Option<Departures> {
        let Self { terms, trains, burst, data, parity, pinned_bytes, kept, reports, unreported } = self;
        let Terms { id, pace: Pace { credit, refilled_at, .. }, routine, .. } = terms;
        let told = routine.filter(|_| !reports.is_empty());
        let reports =
            told.map(|(told, _)| (reports, told.reported_at, unreported.0, unreported.1, told.lag()));
        (!trains.is_empty()).then_some((
            id,
            trains,
            burst,
            data,
            parity,
            pinned_bytes,
            credit,
            refilled_at,
            kept,
            reports,
        ))
    }

    pub fn refill(&mut self, now: f64) {
        let pace = &mut self.terms.pace;
        pace.credit = (pace.credit + (now - pace.refilled_at) * pace.rate).min(pace.most_credit);
        pace.refilled_at = now;
    }

    /// The bytes that the pace allows now.
    pub fn credit(&self, urgency: u8) -> f64 {
        let pace = &self.terms.pace;
        match urgency {
            HEAVY => pace.credit,
            SMALL => pace.credit + pace.advance + pace.debt,
            _ => pace.credit + pace.advance,
        }
    }

    /// While this is positive, one more shard may leave.
    pub fn room(&self, urgency: u8) -> f64 {
        let pace = &self.terms.pace;
        self.credit(urgency).min(if urgency == HEAVY { pace.window_left } else { pace.light_window_left })
    }

    pub fn is_crowded(&self) -> bool {
        self.terms.pace.credit < -self.terms.pace.debt || self.terms.pace.light_window_left < 0.0
    }

    pub fn keep(&mut self, owner: Py<PyAny>, bodies: &[Bytes], now: f64) {
        self.kept.push((owner, self.terms.counter, now, Batch(bodies.to_vec())));
    }

    /// Returns the shards, and their bytes on the wire.
    pub fn seal(
        &mut self,
        kind: u8,
        session: u16,
        stamp: u32,
        bodies: &[Bytes],
        now: f64,
    ) -> (Vec<Bytes>, usize) {
        let (terms, count) = (&mut self.terms, bodies.len());
        let shards = terms.sealer.get().seal_all(kind, session, terms.id, terms.counter, stamp, bodies).0;
        let size = total(&shards) + count * terms.overhead;
        terms.counter += count as u64;
        terms.sent_bytes += size;
        self.trains.push((terms.counter, now, terms.sent_bytes, size as f64 / count as f64));
        if count > 1 && self.burst.is_none_or(|(_, largest, _)| total(&shards) > largest) {
            self.burst = Some((count, total(&shards), terms.counter));
        }
        terms.pace.credit -= size as f64;
        terms.pace.window_left -= size as f64;
        terms.pace.light_window_left -= size as f64;
        match kind {
            REPORT => self.reports.push(terms.counter),
            PARITY => {
                (self.parity, terms.turn) = (self.parity + count, terms.turn + count as f64 * terms.turn_step)
            }
            _ => self.data += count,
        }
        (shards, size)
    }

    /// Returns when the core must run, for data or parity that has just left.
    pub fn note_sent(&mut self, now: f64) -> f64 {
        self.terms.packets_until_poll = f64::INFINITY;
        let Some((_, expecting)) = &mut self.terms.routine else {
            return now + self.terms.calls.answer_within;
        };
        expecting.note_sent(self.terms.counter, now);
        f64::INFINITY
    }

    /// Whether so many packets on other paths have earned this one a poll.
    pub fn has_earned_poll(&self, packets: usize) -> bool {
        packets as f64 >= self.terms.packets_until_poll
    }

    /// Returns when the core must run, for data or parity that has just come.
    pub fn note_received(&mut self, kind: u8, count: usize, size: usize, timing: Timing) -> f64 {
        let on_wire = self.count(count, size, timing) as f64;
        let calls = &mut self.terms.calls;
        self.unreported.0 += count;
        calls.many_bytes -= on_wire;
        calls.light_bytes -= if kind == BARE { f64::INFINITY } else { on_wire };
        let is_light = calls.light_bytes > 0.0;
        let due = match (is_light, calls.many_bytes > 0.0) {
            (true, _) => calls.report_at,
            (false, true) => calls.prompt_at,
            (false, false) => calls.quick_at,
        };
        match &mut self.terms.routine {
            // Whether reports stay held under such a load is for the core to say.
            Some((telling, _)) if is_light || telling.light_bytes == 0.0 => {
                telling.due = telling.due.min(due.max(timing.2));
                f64::INFINITY
            }
            _ => due,
        }
    }

    /// True if this control shard is a routine report, which the core need not hear of yet.
    pub fn hear(&mut self, kind: u8, size: usize, timing: Timing, body: &[u8]) -> bool {
        self.count(1, size, timing);
        let Terms { routine: Some((_, expecting)), pace, counter, overhead, .. } = &mut self.terms else {
            return false;
        };
        let Some((shards, bytes)) = expecting.hear(kind, body, *counter, timing.2) else {
            self.unreported.0 += usize::from(kind != REPORT);
            return false;
        };
        pace.window_left += (bytes + shards * *overhead) as f64;
        pace.light_window_left += (bytes + shards * *overhead) as f64;
        true
    }

    /// Returns their bytes on the wire.
    fn count(&mut self, count: usize, size: usize, timing: Timing) -> usize {
        if let Some((telling, _)) = &mut self.terms.routine {
            telling.count(count, size, timing);
        }
        self.unreported.1 += size + count * self.terms.overhead;
        size + count * self.terms.overhead
    }

    /// When the core must run, unless more is sent or a report comes.
    pub fn core_due(&self) -> f64 {
        self.terms.routine.as_ref().map_or(f64::INFINITY, |(_, expecting)| expecting.due())
    }

    pub fn report_due(&self) -> f64 {
        self.terms.routine.as_ref().map_or(f64::INFINITY, |(telling, _)| telling.due)
    }

    /// The body of a routine report, if one is at least half due: they leave together, as the core's do.
    pub fn take_report(&mut self, py: Python<'_>, local_stamp: u32, now: f64) -> Option<Bytes> {
        let Terms { routine: Some((telling, _)), calls, window, stamp, .. } = &mut self.terms else {
            return None;
        };
        let elapsed = now - telling.reported_at;
        if telling.due - now > elapsed {
            return None;
        }
        (telling.due, telling.reported_at, self.unreported) = (f64::INFINITY, now, (0, 0));
        (calls.light_bytes, calls.many_bytes) = (telling.light_bytes, telling.many_bytes);
        for due in [&mut calls.report_at, &mut calls.prompt_at, &mut calls.quick_at] {
            *due += elapsed;
        }
        Some(telling.compose(window.borrow(py).newest as u32, *stamp, local_stamp).into())
    }
}
