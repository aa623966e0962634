//! Puts each bin's pieces in order and joins them into frames.

use std::collections::BTreeMap;
use std::mem::take;

use bytes::Bytes;
use foldhash::HashMap;
use pyo3::prelude::*;

use crate::batch::{Batch, Items};
use crate::drops::Drops;
use crate::wire::*;

const MAX_HELD_BYTES: usize = 24 << 20;
const PIECE_COST_BYTES: usize = 250;
const BIN_COST_BYTES: usize = 400;
const CHECK_SECONDS: f64 = 0.006;
/// More are not worth searching at every datagram.
const FEW_GAPS: usize = 16;
const SWEEP_SECONDS: f64 = 3.0;
const BUCKETS: [f64; 10] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0];

/// By the path's id; for a piece with neither flag; for a resendable one; and a time of arrival.
#[derive(FromPyObject)]
struct Horizons(BTreeMap<u8, u32>, Option<u32>, Option<u32>, f64);

#[derive(Default)]
struct Tally {
    packets: u64,
    lost: i64,
    held: [u64; BUCKETS.len() + 1],
    held_seconds: f64,
}

/// A frame's number, and an offset in it.
type Position = (u32, usize);

struct Held {
    label: u32,
    data: Vec<u8>,
    stamp: u32,
    path_id: u8,
    came: f64,
    serial: u64,
}

impl Held {
    fn is_past(&self, Horizons(one_path, spread, resendable, came_before): &Horizons) -> bool {
        let horizon = match self.label {
            label if label & ONE_PATH != 0 => one_path.get(&self.path_id).copied(),
            label if label & RESENDABLE != 0 => *resendable,
            _ => *spread,
        };
        horizon.is_some_and(|horizon| ahead(horizon, self.stamp) >= 0) || self.came < *came_before
    }
}

#[derive(Default)]
struct Bin {
    tag: u32,
    due: Position,
    frame: Vec<u8>,
    /// Of the last frame, which the next is likely to match.
    last_size: usize,
    /// The start of this frame was given up.
    torn: bool,
    /// The frame that it was joining at the last sweep.
    unfinished: Option<u32>,
    held: HashMap<Position, Held>,
    by_arrival: BTreeMap<u64, Position>,
    /// Its key in `gapped`.
    gap_serial: u64,
}

/// What the bins share.
#[derive(Default)]
struct Common {
    frames: Vec<Bytes>,
    tallies: BTreeMap<u32, Tally>,
    malformed: usize,
    held_bytes: usize,
    /// The tags of the bins that hold pieces, the longest first.
    gapped: BTreeMap<u64, u32>,
    serial: u64,
}

#[pyclass(module = "smated_native")]
pub struct Resequencer {
    drops: Drops,
    bins: HashMap<u32, Bin>,
    common: Common,
    swept_at: f64,
    #[pyo3(get, set)]
    deadline: f64,
}

#[pymethods]
impl Resequencer {
    #[new]
    fn new(drops: Drops) -> Self {
        let (bins, common) = Default::default();
        Self { drops, bins, common, swept_at: f64::NEG_INFINITY, deadline: f64::INFINITY }
    }

    fn restart(&mut self) {
        (self.bins, self.common.gapped, self.common.held_bytes) = Default::default();
        (self.swept_at, self.deadline) = (f64::NEG_INFINITY, f64::INFINITY);
    }

    fn tallies(&self) -> BTreeMap<u32, (u64, i64, Vec<u64>, f64)> {
        let counts = |tally: &Tally| (tally.packets, tally.lost, tally.held.to_vec(), tally.held_seconds);
        self.common.tallies.iter().map(|(&slot, tally)| (slot, counts(tally))).collect()
    }

    fn memory(&self) -> usize {
        self.common.held_bytes
            + self.bins.values().map(|bin| BIN_COST_BYTES + bin.frame.capacity()).sum::<usize>()
    }

    fn accept(
        &mut self,
        py: Python<'_>,
        bodies: Items<'_>,
        stamp: u32,
        path_id: u8,
        now: f64,
    ) -> PyResult<()> {
        self.accept_all(py, &bodies, stamp, path_id, now)
    }

    fn take(&mut self) -> Batch {
        Batch(take(&mut self.common.frames))
    }

    fn give_up(&mut self, py: Python<'_>, horizons: Horizons, now: f64) -> PyResult<()> {
        let common = &mut self.common;
        for tag in common.gapped.values().copied().collect::<Vec<_>>() {
            let Some(bin) = self.bins.get_mut(&tag) else { continue };
            let is_due =
                |at: &&Position| common.held_bytes > MAX_HELD_BYTES || bin.held[*at].is_past(&horizons);
            if let Some(through) =
                bin.by_arrival.values().take_while(is_due).map(|&at| bin.distance(at)).max()
            {
                bin.skip(through.max(0), common, now);
            }
        }
        self.deadline = if common.gapped.is_empty() { f64::INFINITY } else { now + CHECK_SECONDS };
        self.count_drops(py)
    }

    fn sweep(&mut self, now: f64) {
        if now - self.swept_at < SWEEP_SECONDS {
            return;
        }
        for bin in self.bins.values_mut() {
            if bin.unfinished == Some(bin.due.0) && !bin.frame.is_empty() {
                (bin.frame, bin.torn) = (Vec::new(), true);
            }
            bin.unfinished = (!bin.frame.is_empty()).then_some(bin.due.0);
        }
        self.swept_at = now;
    }
}

impl Resequencer {
    pub fn accept_all(
        &mut self,
        py: Python<'_>,
        bodies: &[Bytes],
        stamp: u32,
        path_id: u8,
        now: f64,
    ) -> PyResult<()> {
        for body in bodies.iter() {
            let mut rest = &body[..];
            while rest.len() > PIECE_BYTES {
                let PieceHeader { label, number, offset, length } = PieceHeader::read(rest);
                let fits = length > 0 && offset + length <= MAX_FRAME_BYTES;
                let Some((data, after)) = rest[PIECE_BYTES..].split_at_checked(length).filter(|_| fits)
                else {
                    self.common.malformed += 1;
                    break;
                };
                rest = after;
                let (tag, common) = (label & BIN_MASK, &mut self.common);
                let bin = self.bins.entry(tag).or_insert_with(|| Bin::new(tag, common));
                if bin.due == (number, offset) {
                    bin.append(label, data, common);
                    bin.release(common, now);
                } else if bin.hold(
                    (number, offset),
                    Held { label, data: data.to_vec(), stamp, path_id, came: now, serial: 0 },
                    common,
                ) {
                    self.deadline = self.deadline.min(now + CHECK_SECONDS);
                }
            }
        }
        self.count_drops(py)
    }

    /// The frames that `take` would give.
    pub fn whole(&mut self) -> &mut Vec<Bytes> {
        &mut self.common.frames
    }

    /// When a piece will have been held for `patience`, but no sooner than the deadline.
    pub fn gap_deadline(&mut self, patience: f64) -> f64 {
        let gapped = &self.common.gapped;
        if gapped.is_empty() {
            self.deadline = f64::INFINITY;
        }
        if gapped.len() > FEW_GAPS {
            return self.deadline;
        }
        let bins = gapped.values().filter_map(|tag| self.bins.get(tag));
        let oldest = bins.filter_map(|bin| bin.held.get(bin.by_arrival.values().next()?));
        self.deadline.max(oldest.fold(f64::INFINITY, |first, piece| first.min(piece.came)) + patience)
    }

    fn count_drops(&mut self, py: Python<'_>) -> PyResult<()> {
        self.drops.add(py, "malformed_frame", take(&mut self.common.malformed))
    }
}

impl Common {
    fn tally(&mut self, tag: u32) -> &mut Tally {
        self.tallies.entry(slot_of(tag)).or_default()
    }
}

impl Bin {
    fn new(tag: u32, common: &mut Common) -> Self {
        common.tally(tag);
        Self { tag, due: (FIRST_NUMBER, 0), ..Self::default() }
    }

    /// How far a piece is past the one that is due.
    fn distance(&self, (number, offset): Position) -> i64 {
        (ahead(number, self.due.0) << 16) + offset as i64 - self.due.1 as i64
    }

    /// Takes the piece that is due. True if that delivers a frame.
    fn append(&mut self, label: u32, data: &[u8], common: &mut Common) -> bool {
        if label & LAST == 0 {
            self.frame.reserve(self.last_size.saturating_sub(self.frame.len()));
            self.frame.extend_from_slice(data);
            self.due.1 += data.len();
            return false;
        }
        self.frame.extend_from_slice(data);
        let frame = take(&mut self.frame);
        (self.due, self.last_size) = ((self.due.0.wrapping_add(1), 0), frame.len());
        if take(&mut self.torn) {
            common.tally(self.tag).lost += 1;
        } else if is_whole(&frame) {
            common.tally(self.tag).packets += 1;
            common.frames.push(frame.into());
            return true;
        } else {
            common.malformed += 1;
        }
        false
    }

    /// True if this opens the bin's first gap.
    fn hold(&mut self, position: Position, piece: Held, common: &mut Common) -> bool {
        if self.distance(position) < 0 || self.held.contains_key(&position) {
            return false; // repaired, resent or given up before it came
        }
        common.serial += 1;
        common.held_bytes += piece.data.len() + PIECE_COST_BYTES;
        self.by_arrival.insert(common.serial, position);
        self.held.insert(position, Held { serial: common.serial, ..piece });
        if self.held.len() == 1 {
            self.gap_serial = common.serial;
            common.gapped.insert(common.serial, self.tag);
        }
        self.held.len() == 1
    }

    fn unhold(&mut self, position: Position, common: &mut Common) -> Option<Held> {
        let piece = self.held.remove(&position)?;
        self.by_arrival.remove(&piece.serial);
        common.held_bytes -= piece.data.len() + PIECE_COST_BYTES;
        if self.held.is_empty() {
            common.gapped.remove(&self.gap_serial);
            self.held.shrink_to(0);
        }
        Some(piece)
    }

    fn release(&mut self, common: &mut Common, now: f64) {
        while let Some(piece) = self.unhold(self.due, common) {
            if self.append(piece.label, &piece.data, common) {
                let (tally, waited) = (common.tally(self.tag), now - piece.came);
                tally.held[BUCKETS.partition_point(|&bound| bound < waited)] += 1;
                tally.held_seconds += waited;
            }
        }
    }

    fn skip(&mut self, through: i64, common: &mut Common, now: f64) {
        let mut positions: Vec<_> = self.held.keys().map(|&at| (self.distance(at), at)).collect();
        positions.retain(|&(distance, _)| distance <= through);
        positions.sort_unstable();
        for (_, position) in positions {
            if !self.held.contains_key(&position) {
                continue;
            }
            if self.distance(position) < 0 {
                self.unhold(position, common); // it overlapped another
            } else {
                common.tally(self.tag).lost += ahead(position.0, self.due.0);
                (self.due, self.torn, self.frame) = (position, position.1 > 0, Vec::new());
            }
            self.release(common, now);
        }
    }
}
