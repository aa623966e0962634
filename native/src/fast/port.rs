//! One path while it is lent: its keys, counter and pace, and the tally of what it has carried.
//!
//! The terms are described in `smated/core/engine/fast_path.py`.

use bytes::Bytes;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::batch::{total, Batch};
use crate::cipher::Cipher;
use crate::window::Window;
use crate::wire::{BARE, PARITY, REPORT};

/// The first field of a control shard, which says which paths are up.
const STATE_FIELD_BYTES: usize = 6;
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
    routine: Option<PyBackedBytes>,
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
/// The path's id, and then what is in the fields of `Port` and `Pace`.
pub type Departures = (u8, Vec<Train>, Option<Burst>, usize, usize, usize, f64, f64, Vec<Kept>);

pub struct Port {
    pub terms: Terms,
    trains: Vec<Train>,
    burst: Option<Burst>,
    data: usize,
    parity: usize,
    pub pinned_bytes: usize,
    kept: Vec<Kept>,
}

impl Port {
    pub fn new(terms: Terms) -> Self {
        Self { terms, trains: Vec::new(), burst: None, data: 0, parity: 0, pinned_bytes: 0, kept: Vec::new() }
    }

    pub fn departures(self) -> Option<Departures> {
        let Self { terms: Terms { id, pace, .. }, trains, burst, data, parity, pinned_bytes, kept } = self;
        (!trains.is_empty()).then_some((
            id,
            trains,
            burst,
            data,
            parity,
            pinned_bytes,
            pace.credit,
            pace.refilled_at,
            kept,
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
        if kind == PARITY {
            self.parity += count;
            terms.turn += count as f64 * terms.turn_step;
        } else {
            self.data += count;
        }
        (shards, size)
    }

    /// When the core must run, for shards that have just left.
    pub fn due_after_sending(&self, now: f64) -> f64 {
        now + self.terms.calls.answer_within
    }

    /// When the core must run, for a control shard that has just come.
    pub fn due_after_hearing(&self, kind: u8, body: &[u8], now: f64) -> f64 {
        let is_like = |routine: &PyBackedBytes| {
            routine.len() == body.len() && routine.get(..STATE_FIELD_BYTES) == body.get(..STATE_FIELD_BYTES)
        };
        if kind == REPORT && self.terms.routine.as_ref().is_some_and(is_like) {
            return self.due_after_sending(now);
        }
        now
    }

    /// When the core must run, for a shard of data or parity that has just come.
    pub fn due_after_receiving(&mut self, kind: u8, size: usize) -> f64 {
        let calls = &mut self.terms.calls;
        let size = (size + self.terms.overhead) as f64;
        calls.many_bytes -= size;
        calls.light_bytes -= if kind == BARE { f64::INFINITY } else { size };
        match (calls.light_bytes > 0.0, calls.many_bytes > 0.0) {
            (true, _) => calls.report_at,
            (false, true) => calls.prompt_at,
            (false, false) => calls.quick_at,
        }
    }
}
