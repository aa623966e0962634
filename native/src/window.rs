//! The replay window of one path.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use pyo3::prelude::*;

use crate::batch::{detach, Batch, Items};
use crate::wire::{ahead, counter_of, slot_of, stamp_of, PieceHeader, FIRST_NUMBER, PIECE_BYTES};

const WINDOW_SHARDS: usize = 4096;
const MAX_REBUILT: usize = 16384;

/// The first counter that was skipped, and how many were.
type Gap = (i64, i64);

#[pyclass(module = "smated_native")]
pub struct Window {
    #[pyo3(get)]
    pub newest: i64,
    skipped: BTreeSet<i64>,
    /// When, the counter, and the slot of its class.
    rebuilt: VecDeque<(f64, u32, u32)>,
}

#[pymethods]
impl Window {
    #[new]
    fn new() -> Self {
        Self { newest: i64::from(FIRST_NUMBER) - 1, skipped: BTreeSet::new(), rebuilt: VecDeque::new() }
    }

    fn admit(&mut self, mut shards: PyRefMut<'_, Batch>, mut bodies: PyRefMut<'_, Batch>) -> (u32, Vec<Gap>) {
        let (before, mut gaps) = (self.newest as u32, Vec::new());
        let fresh: Vec<bool> =
            shards.0.iter().map(|shard| self.admit_one(counter_of(shard), &mut gaps)).collect();
        for batch in [&mut shards.0, &mut bodies.0] {
            let mut fresh = fresh.iter();
            batch.retain(|_| fresh.next() == Some(&true));
        }
        if shards.0.len() < fresh.len() {
            shards.0 = detach(&shards.0);
        }
        let latest = shards.0.iter().max_by_key(|shard| ahead(counter_of(shard), before));
        (latest.map_or(0, |shard| stamp_of(shard)), gaps)
    }

    fn is_skipped(&self, counter: i64) -> bool {
        self.skipped.contains(&counter)
    }

    fn forget(&mut self, through: i64) {
        self.skipped = self.skipped.split_off(&(through + 1));
    }

    fn note_rebuilt(&mut self, shards: Items<'_>, bodies: Items<'_>, now: f64) -> u32 {
        self.note_all_rebuilt(&shards, &bodies, now)
    }

    fn take_repaired(&mut self, before: f64) -> Vec<u32> {
        let mut slots = Vec::new();
        while let Some(&(at, counter, slot)) = self.rebuilt.front() {
            if at >= before && self.rebuilt.len() <= MAX_REBUILT {
                break;
            }
            self.rebuilt.pop_front();
            let step = ahead(counter, self.newest as u32);
            if step > 0 || self.is_skipped(self.newest + step) {
                slots.push(slot);
            }
        }
        slots
    }
}

impl Window {
    pub fn note_all_rebuilt(&mut self, shards: &[Bytes], bodies: &[Bytes], now: f64) -> u32 {
        for (shard, body) in shards.iter().zip(bodies.iter()).filter(|(_, body)| body.len() > PIECE_BYTES) {
            self.rebuilt.push_back((now, counter_of(shard), slot_of(PieceHeader::read(body).label)));
        }
        let later = |latest, stamp| if ahead(stamp, latest) > 0 { stamp } else { latest };
        shards.iter().map(|shard| stamp_of(shard)).reduce(later).unwrap_or(0)
    }

    fn admit_one(&mut self, counter: u32, gaps: &mut Vec<Gap>) -> bool {
        let step = ahead(counter, self.newest as u32);
        let counter = self.newest + step;
        if step <= 0 {
            return self.skipped.remove(&counter);
        }
        if step > 1 {
            let first = (self.newest + 1).max(counter - WINDOW_SHARDS as i64);
            self.skipped.extend(first..counter);
            gaps.push((first, counter - first));
            if self.skipped.len() > 2 * WINDOW_SHARDS {
                self.skipped = self.skipped.iter().rev().take(WINDOW_SHARDS).copied().collect();
            }
        }
        self.newest = counter;
        true
    }
}
