//! Keeps recent data shards, and rebuilds missing ones from parity.

use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use pyo3::prelude::*;

use crate::batch::{Batch, Items};
use crate::code::decode;
use crate::drops::Drops;
use crate::parity::Parity;
use crate::wire::{name_of, Name, NAME_BYTES};

const MAX_SHARDS: usize = 16384;
const MAX_ROUNDS: usize = 8192;
const ENTRY_COST_BYTES: usize = 150;

/// The names of a round's shards, end to end.
type Names = Arc<[u8]>;

fn each(names: &[u8]) -> impl Iterator<Item = &Name> {
    names.chunks(NAME_BYTES).filter_map(<[u8]>::first_chunk)
}

/// One that parity found incomplete.
struct Round {
    serial: u64,
    came: f64,
    lengths: Vec<usize>,
    rows: BTreeMap<usize, Vec<u8>>,
}

#[pyclass(module = "smated_native")]
pub struct Repairer {
    drops: Drops,
    state: State,
}

#[derive(Default)]
struct State {
    /// Sealed; `None` once its round is whole.
    shards: HashMap<Name, Option<Bytes>>,
    batches: VecDeque<(f64, Vec<Name>)>,
    rounds: HashMap<Names, Round>,
    by_age: BTreeMap<u64, Names>,
    serial: u64,
    awaited: HashMap<Name, Names>,
    /// Bodies, unread until the data that came with them is in.
    parity: Vec<Bytes>,
    /// Rounds worth another try.
    changed: Vec<Names>,
}

#[pymethods]
impl Repairer {
    #[new]
    fn new(drops: Drops) -> Self {
        Self { drops, state: State::default() }
    }

    fn add_data(&mut self, shards: Items<'_>, now: f64) {
        self.keep_data(&shards, now);
    }

    fn add_parity(&mut self, bodies: Items<'_>) {
        self.keep_parity(&bodies);
    }

    pub fn repair(&mut self, py: Python<'_>, now: f64) -> PyResult<Batch> {
        self.drops.add(py, "malformed_parity", self.state.read_parity(now))?;
        let mut rebuilt = Vec::new();
        for names in take(&mut self.state.changed) {
            self.state.rebuild(&names, &mut rebuilt);
        }
        rebuilt.sort();
        Ok(Batch(rebuilt))
    }

    fn memory(&self) -> usize {
        let State { shards, rounds, .. } = &self.state;
        let kept = shards.values().map(|shard| shard.as_ref().map_or(0, Bytes::len));
        let rows = rounds.values().flat_map(|round| round.rows.values()).map(Vec::len);
        kept.chain(rows).map(|size| size + ENTRY_COST_BYTES).sum()
    }

    fn expire(&mut self, before: f64) {
        let state = &mut self.state;
        while state.batches.front().is_some_and(|(came, _)| *came < before) {
            state.forget_batch();
        }
        while let Some(names) = state.oldest_round().filter(|names| state.rounds[names].came < before) {
            state.forget_round(&names);
        }
    }
}

impl Repairer {
    pub fn keep_data(&mut self, shards: &[Bytes], now: f64) {
        let state = &mut self.state;
        let names: Vec<Name> = shards.iter().map(|shard| name_of(shard)).collect();
        for (name, shard) in names.iter().zip(shards.iter()) {
            state.shards.insert(*name, Some(shard.clone()));
            state.changed.extend(state.awaited.remove(name));
        }
        state.batches.push_back((now, names));
        while state.shards.len() > MAX_SHARDS {
            state.forget_batch();
        }
    }

    pub fn keep_parity(&mut self, bodies: &[Bytes]) {
        self.state.parity.extend_from_slice(bodies);
    }
}

impl State {
    /// Returns how many bodies were malformed.
    fn read_parity(&mut self, now: f64) -> usize {
        let (bodies, mut whole, mut malformed) = (take(&mut self.parity), Vec::new(), 0);
        for body in &bodies {
            match Parity::read(body) {
                Some(parity) if each(parity.names).all(|name| self.shards.contains_key(name)) => {
                    whole.push(parity.names);
                    self.forget_round(parity.names);
                }
                parity => malformed += usize::from(parity.and_then(|each| self.park(&each, now)).is_none()),
            }
        }
        for name in whole.into_iter().flat_map(each) {
            self.shards.insert(*name, None);
        }
        malformed
    }

    /// `None` if the body is malformed, or disagrees with another about their round.
    fn park(&mut self, parity: &Parity<'_>, now: f64) -> Option<()> {
        let (lengths, combined) = parity.contents()?;
        let names = Names::from(parity.names);
        if !self.rounds.contains_key(&names) {
            self.open_round(&names, lengths.clone(), now);
        }
        let round = self.rounds.get_mut(&names).filter(|round| round.lengths == lengths)?;
        round.rows.insert(parity.row, combined.to_vec());
        self.changed.push(names);
        Some(())
    }

    fn open_round(&mut self, names: &Names, lengths: Vec<usize>, came: f64) {
        if let Some(oldest) = self.oldest_round().filter(|_| self.rounds.len() >= MAX_ROUNDS) {
            self.forget_round(&oldest);
        }
        self.serial += 1;
        self.by_age.insert(self.serial, names.clone());
        self.rounds
            .insert(names.clone(), Round { serial: self.serial, came, lengths, rows: BTreeMap::new() });
        for name in each(names).filter(|name| !self.shards.contains_key(*name)) {
            self.awaited.insert(*name, names.clone());
        }
    }

    fn rebuild(&mut self, names: &[u8], rebuilt: &mut Vec<Bytes>) -> Option<()> {
        let missing = each(names).filter(|name| !matches!(self.shards.get(*name), Some(Some(_)))).count();
        self.rounds.get(names).filter(|round| missing <= round.rows.len())?;
        let round = self.forget_round(names)?;
        let shards: Vec<_> = each(names).map(|name| self.shards.get(name)?.as_ref()).collect();
        let lengths = shards.iter().zip(round.lengths).filter(|(shard, _)| shard.is_none());
        for (block, (_, length)) in
            decode(&shards, round.rows.into_iter().take(missing).collect()).into_iter().zip(lengths)
        {
            rebuilt.push(Bytes::from(block).slice(..length));
        }
        Some(())
    }

    fn oldest_round(&self) -> Option<Names> {
        self.by_age.values().next().cloned()
    }

    fn forget_batch(&mut self) {
        for name in self.batches.pop_front().into_iter().flat_map(|(_, names)| names) {
            self.shards.remove(&name);
        }
    }

    fn forget_round(&mut self, names: &[u8]) -> Option<Round> {
        let round = self.rounds.remove(names)?;
        self.by_age.remove(&round.serial);
        for name in each(names) {
            self.awaited.remove(name);
        }
        Some(round)
    }
}
