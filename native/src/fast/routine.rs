//! A path whose reports say nothing new, in either direction: the core's last ones are repeated and expected.
//!
//! The terms are described in `smated/core/engine/fast_path.py`, and the bodies in `smated/core/wire/control.py`.

use std::ops::Range;

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use super::arrivals::Timing;
use crate::wire::{ahead, REPORT};

/// Where a report's six words lie in a routine body.
const WORDS: Range<usize> = 9..33;

/// Our report's part. The totals go on from the core's.
#[derive(FromPyObject)]
pub struct Telling {
    #[pyo3(item(0))]
    body: PyBackedBytes,
    #[pyo3(item(1))]
    pub due: f64,
    #[pyo3(item(2))]
    pub reported_at: f64,
    #[pyo3(item(3))]
    pub light_bytes: f64,
    #[pyo3(item(4))]
    pub many_bytes: f64,
    #[pyo3(item(5))]
    totals: (u32, u32, u32, Option<u32>),
}

impl Telling {
    pub fn count(&mut self, count: usize, bytes: usize, (stamp, local_stamp, _): Timing) {
        let (shards, size, arrived, least_lag) = &mut self.totals;
        let lag = local_stamp.wrapping_sub(stamp);
        (*shards, *size, *arrived) =
            (shards.wrapping_add(count as u32), size.wrapping_add(bytes as u32), local_stamp);
        *least_lag = least_lag.filter(|&least| ahead(least, lag) < 0).or(Some(lag));
    }

    /// The least lag since the last report.
    pub fn lag(&self) -> Option<u32> {
        self.totals.3
    }

    /// `newest` and `stamp` are of the newest shard that has come.
    pub fn compose(&mut self, newest: u32, stamp: u32, local_stamp: u32) -> Vec<u8> {
        let (shards, size, arrived, lag) = &mut self.totals;
        let lag = lag.take().unwrap_or(arrived.wrapping_sub(stamp));
        let words = [newest, *shards, *size, *arrived, local_stamp.wrapping_sub(*arrived), lag];
        let mut body = self.body.to_vec();
        body[WORDS].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        body
    }
}

/// The peer's report's part, and when its absence, or a pause in sending, needs the core.
#[derive(FromPyObject)]
pub struct Expecting {
    #[pyo3(item(0))]
    body: PyBackedBytes,
    /// The newest counter, the shards and their bytes, as last reported.
    #[pyo3(item(1))]
    totals: (u32, u32, u32),
    #[pyo3(item(2))]
    lag: u32,
    #[pyo3(item(3))]
    lag_margin: i64,
    #[pyo3(item(4))]
    answered_at: f64,
    #[pyo3(item(5))]
    hold: f64,
    #[pyo3(item(6))]
    patience: f64,
    #[pyo3(item(7))]
    overdue_at: f64,
    #[pyo3(item(8))]
    poll_at: f64,
    #[pyo3(item(9))]
    pause: f64,
    /// The counter after the last shard that wants an answer.
    #[pyo3(item(10))]
    asked: u64,
}

impl Expecting {
    pub fn due(&self) -> f64 {
        self.overdue_at.min(self.poll_at)
    }

    pub fn note_sent(&mut self, counter: u64, now: f64) {
        (self.asked, self.poll_at) = (counter, now + self.pause);
        self.overdue_at = self.overdue_at.min(now.max(self.answered_at + self.hold) + self.patience);
    }

    /// The shards and bytes that it acknowledges, unless it tells of loss, of another delay, or of anything more.
    pub fn hear(&mut self, kind: u8, body: &[u8], counter: u64, now: f64) -> Option<(usize, usize)> {
        let is_like = body.len() == self.body.len()
            && body[..WORDS.start] == self.body[..WORDS.start]
            && body[WORDS.end..] == self.body[WORDS.end..];
        let words = body.get(WORDS).filter(|_| kind == REPORT && is_like)?;
        let [newest, shards, size, lag] = [0, 4, 8, 20]
            .map(|at| u32::from_be_bytes([words[at], words[at + 1], words[at + 2], words[at + 3]]));
        let (passed, bytes) = (ahead(newest, self.totals.0), ahead(size, self.totals.2));
        let is_whole =
            passed > 0 && passed == ahead(shards, self.totals.1) && ahead(newest, counter as u32) < 0;
        if !is_whole || bytes < 0 || ahead(lag, self.lag).abs() > self.lag_margin {
            return None;
        }
        // Whatever it leaves unanswered was sent within the last round trip, so is not overdue sooner than this.
        let is_answered = ahead(newest, self.asked as u32) >= -1;
        self.overdue_at = if is_answered { f64::INFINITY } else { now + self.hold + self.patience };
        (self.totals, self.answered_at) = ((newest, shards, size), now);
        Some((passed as usize, bytes as usize))
    }
}
