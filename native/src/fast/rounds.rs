//! Forms rounds from shards that have left, and sends their parity. Follows `smated/core/ingress/rounds.py`.

use std::collections::VecDeque;

use bytes::Bytes;
use pyo3::prelude::*;

use super::orders::{Cover, Ranked};
use super::FastPath;
use crate::batch::Batch;
use crate::parity::parity_rows;
use crate::wire::PARITY;

const OPEN_SECONDS: f64 = 0.003;
const LONE_SECONDS: f64 = 2.0 * OPEN_SECONDS;

/// A shard that the core must cover after all: the owner of its cover, its path, and when its parity is due.
pub type Waiting = (Py<PyAny>, u8, Batch, f64);

/// The guards for a round; and the spares, each with whether it is passed over while crowded.
type Choices = (Vec<Ranked>, Vec<(u8, bool)>);

/// Shards that no parity covers yet.
pub struct OpenRounds {
    cover: Py<Cover>,
    payer: usize,
    /// Each path's shards, with when they are due. None is empty.
    columns: Vec<(u8, VecDeque<(f64, Bytes)>)>,
    /// What the core has said for each set of members, with a bit for each path.
    choices: Vec<(u16, Choices)>,
}

impl OpenRounds {
    pub fn deadline(&self) -> f64 {
        self.columns.iter().map(|(_, shards)| shards[0].0).fold(f64::INFINITY, f64::min)
    }

    pub fn hand_over(self, py: Python<'_>) -> Vec<Waiting> {
        let each =
            self.columns.into_iter().flat_map(|(id, shards)| shards.into_iter().map(move |each| (id, each)));
        each.map(|(id, (due, shard))| (self.cover.get().owner.clone_ref(py), id, Batch(vec![shard]), due))
            .collect()
    }

    /// The members and columns of the next rounds that are full or due.
    fn take_ripe(&mut self, now: f64) -> Option<(u16, Vec<Vec<Bytes>>)> {
        let width = self.cover.get().width.min(self.columns.len());
        if width < self.cover.get().width && self.deadline() > now {
            return None;
        }
        if self.columns.len() > width {
            self.columns.sort_by_key(|(_, shards)| (shards[0].0 > now, std::cmp::Reverse(shards.len())));
        }
        let members = &mut self.columns[..width];
        let count = members.iter().map(|(_, shards)| shards.len()).min()?;
        let set = members.iter().fold(0, |set, (id, _)| set | 1 << id);
        let columns = members
            .iter_mut()
            .map(|(_, shards)| shards.drain(..count).map(|each| each.1).collect())
            .collect();
        self.columns.retain(|(_, shards)| !shards.is_empty());
        Some((set, columns))
    }

    fn learn_choices(&mut self, py: Python<'_>, members: u16) -> PyResult<usize> {
        if let Some(index) = self.choices.iter().position(|(known, _)| *known == members) {
            return Ok(index);
        }
        self.choices.push((members, self.cover.get().choices.call1(py, (members,))?.extract(py)?));
        Ok(self.choices.len() - 1)
    }
}

impl FastPath {
    /// These join whichever other paths' shards leave in the next few milliseconds, unless shards come seldom.
    pub(super) fn add_to_rounds(
        &mut self,
        py: Python<'_>,
        cover: &Py<Cover>,
        id: u8,
        shards: &[Bytes],
        payer: usize,
        now: f64,
    ) {
        let (added_at, interval) =
            self.cadence.entry(cover.get().slot).or_insert((f64::NEG_INFINITY, 2.0 * LONE_SECONDS));
        *interval += ((now - *added_at).min(2.0 * LONE_SECONDS) - *interval) / 8.0;
        *added_at = now;
        let due = if *interval < LONE_SECONDS { now + OPEN_SECONDS } else { now };
        let index = self.rounds.iter().position(|rounds| rounds.cover.is(cover)).unwrap_or_else(|| {
            self.rounds.push(OpenRounds {
                cover: cover.clone_ref(py),
                payer,
                columns: Vec::new(),
                choices: Vec::new(),
            });
            self.rounds.len() - 1
        });
        let (columns, waiting) =
            (&mut self.rounds[index].columns, shards.iter().map(|shard| (due, shard.clone())));
        match columns.iter_mut().find(|(known, _)| *known == id) {
            Some((_, column)) => column.extend(waiting),
            None => columns.push((id, waiting.collect())),
        }
    }

    /// Whether the path has a shard in an open round.
    pub(super) fn is_waiting(&self, cover: &Py<Cover>, id: u8) -> bool {
        self.rounds
            .iter()
            .any(|rounds| rounds.cover.is(cover) && rounds.columns.iter().any(|each| each.0 == id))
    }

    pub(super) fn close_rounds(&mut self, py: Python<'_>, now: f64) -> PyResult<()> {
        for index in 0..self.rounds.len() {
            while let Some((members, columns)) = self.rounds[index].take_ripe(now) {
                let choices = self.rounds[index].learn_choices(py, members)?;
                let rounds = &self.rounds[index];
                let guards = self.pick(&rounds.choices[choices].1, rounds.cover.get().parity);
                let size = self.send_parity(py, &columns, &guards, rounds.payer, now);
                guards.iter().for_each(|&id| self.port_mut(id).pinned_bytes += size / guards.len());
            }
        }
        Ok(())
    }

    /// The best guards that are not crowded; equals take turns.
    fn pick(&self, (guards, spares): &Choices, parity: usize) -> Vec<u8> {
        let mut guards: Vec<_> =
            guards.iter().filter_map(|&(id, rank)| Some((self.port(id)?, rank))).collect();
        guards.sort_by(|(one, rank), (other, other_rank)| {
            let ranks = (one.is_crowded(), rank).cmp(&(other.is_crowded(), other_rank));
            ranks.then(one.terms.turn.total_cmp(&other.terms.turn))
        });
        let spares = spares
            .iter()
            .filter_map(|&(id, yields)| self.port(id).filter(|port| !(yields && port.is_crowded())));
        guards
            .into_iter()
            .map(|(port, _)| port)
            .chain(spares)
            .take(parity)
            .map(|port| port.terms.id)
            .collect()
    }

    /// A row on each guard. Returns the bytes on the wire.
    pub(super) fn send_parity(
        &mut self,
        py: Python<'_>,
        columns: &[Vec<Bytes>],
        guards: &[u8],
        payer: usize,
        now: f64,
    ) -> usize {
        let rows = guards.iter().zip(parity_rows(columns, guards.len()));
        rows.map(|(&id, bodies)| self.send_shards(py, id, PARITY, &bodies.0, payer, now).1).sum()
    }
}
