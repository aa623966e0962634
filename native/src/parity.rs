//! The bodies of parity shards: made from rounds of sealed shards, and read back.

use std::ops::Deref;

use bytes::Bytes;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::batch::{Batch, Items, Packer};
use crate::code::coefficient;
use crate::field::add_product;
use crate::wire::{length_at, name_of, MAX_PATHS, MAX_PROTECT, NAME_BYTES, SEAL_BYTES};

const LENGTH_BYTES: usize = 2;

#[pyfunction]
pub fn build_parity(columns: Vec<Items<'_>>, rows: usize) -> PyResult<Vec<Batch>> {
    let rounds = columns.first().map_or(0, |column| column.len());
    if rounds == 0 || columns.iter().any(|column| column.len() != rounds) {
        return Err(PyValueError::new_err("the columns of a block must be of one length"));
    }
    Ok(parity_rows(&columns, rows))
}

/// For the rounds that run across these columns, which are of one length.
pub fn parity_rows(columns: &[impl Deref<Target = [Bytes]>], rows: usize) -> Vec<Batch> {
    let rounds = columns[0].len();
    let shards = |round: usize| columns.iter().map(move |column| &column[round]);
    let sizes: Vec<usize> =
        (0..rounds).map(|round| shards(round).fold(0, |most, s| s.len().max(most))).collect();
    let list_bytes = 1 + columns.len() * (NAME_BYTES + LENGTH_BYTES);
    let build = |row: usize| {
        let mut bodies = Packer::with_capacity(rounds * list_bytes + sizes.iter().sum::<usize>());
        for (round, size) in sizes.iter().enumerate() {
            bodies.data.push(((row << 4) | (columns.len() - 1)) as u8);
            shards(round).for_each(|shard| bodies.data.extend(name_of(shard)));
            shards(round).for_each(|shard| bodies.data.extend((shard.len() as u16).to_be_bytes()));
            let end = bodies.data.len() + size;
            bodies.data.extend_from_slice(&columns[0][round]); // whose coefficient is 1 in every row
            bodies.data.resize(end, 0);
            for (position, shard) in shards(round).enumerate().skip(1) {
                add_product(&mut bodies.current()[list_bytes..], coefficient(row, position), shard);
            }
            bodies.end_item();
        }
        bodies.finish()
    };
    (0..rows).map(build).collect()
}

/// A body, read as far as its names, which is enough if its round has arrived whole.
pub struct Parity<'a> {
    pub row: usize,
    pub names: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Parity<'a> {
    pub fn read(body: &'a [u8]) -> Option<Self> {
        let (&first, rest) = body.split_first()?;
        let (row, width) = (usize::from(first >> 4), usize::from(first & 15) + 1);
        let (names, rest) = rest.split_at_checked(width * NAME_BYTES)?;
        (row < MAX_PROTECT && row + width < MAX_PATHS).then_some(Self { row, names, rest })
    }

    /// The lengths of the round's shards, and their combination.
    pub fn contents(&self) -> Option<(Vec<usize>, &'a [u8])> {
        let (list, combined) = self.rest.split_at_checked(self.names.len() / NAME_BYTES * LENGTH_BYTES)?;
        let lengths: Vec<usize> = list.chunks(LENGTH_BYTES).map(|length| length_at(length, 0)).collect();
        let fits = *lengths.iter().max()? == combined.len() && *lengths.iter().min()? >= SEAL_BYTES;
        fits.then_some((lengths, combined))
    }
}
