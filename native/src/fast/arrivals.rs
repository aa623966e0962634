//! The tally of what the paths have brought. The fields are described in `smated/core/engine/fast_path.py`.

use pyo3::prelude::*;

use crate::wire::{ahead, BARE, PARITY, REPORT};

/// After a longer silence a new run begins, so that the core sees the silence.
const SUCCESSION_SECONDS: f64 = 0.1;

/// A shard's stamp, and ours and the time when it came.
pub type Timing = (u32, u32, f64);

#[derive(IntoPyObject)]
struct Later(f64, u32, u32, u32, f64);

#[derive(IntoPyObject)]
struct Run(usize, usize, usize, usize, bool, Timing, Later);

#[derive(IntoPyObject)]
pub struct Arrival(u8, Option<Run>, Option<(f64, Vec<u8>)>, Option<(u8, usize, Timing, Vec<u8>)>);

#[derive(Default)]
pub struct Arrivals(pub Vec<Arrival>);

impl Arrivals {
    pub fn add_control(&mut self, id: u8, kind: u8, size: usize, timing: Timing, body: &[u8]) {
        self.open(id, timing.2).3 = Some((kind, size, timing, body.to_vec()));
    }

    /// Reports are cumulative, so only the last of a run is kept.
    pub fn add_routine(&mut self, id: u8, size: usize, timing: Timing, body: &[u8]) {
        self.add_shards(id, REPORT, 1, size, timing);
        self.open(id, timing.2).2 = Some((timing.2, body.to_vec()));
    }

    /// Shards of one kind that came together, with the timing of the last.
    pub fn add_shards(&mut self, id: u8, kind: u8, count: usize, size: usize, timing: Timing) {
        let (stamp, local_stamp, now) = timing;
        let lag = local_stamp.wrapping_sub(stamp);
        let first = Run(0, 0, 0, 0, false, timing, Later(0.0, lag, stamp, local_stamp, now));
        let Run(data, parity, reports, bytes, has_bare, _, later) = self.open(id, now).1.get_or_insert(first);
        *match kind {
            REPORT => reports,
            PARITY => parity,
            _ => data,
        } += count;
        *bytes += size;
        *has_bare |= kind == BARE;
        let Later(most_late, least_lag, last_stamp, _, heard_at) = *later;
        let lateness = now - heard_at - ahead(stamp, last_stamp) as f64 / 1e6;
        let least_lag = if ahead(lag, least_lag) < 0 { lag } else { least_lag };
        *later = Later(most_late.max(lateness), least_lag, stamp, local_stamp, now);
    }

    /// The path's tally since its last control shard or silence.
    fn open(&mut self, id: u8, now: f64) -> &mut Arrival {
        let goes_on = |&index: &usize| match &self.0[index] {
            Arrival(_, Some(Run(.., Later(.., heard_at))), _, None) => now - heard_at < SUCCESSION_SECONDS,
            _ => false,
        };
        let index =
            self.0.iter().rposition(|arrival| arrival.0 == id).filter(goes_on).unwrap_or(self.0.len());
        if index == self.0.len() {
            self.0.push(Arrival(id, None, None, None));
        }
        &mut self.0[index]
    }
}
