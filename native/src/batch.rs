//! Frames, bodies, shards or datagrams, which Python passes along without making an object of each.

use std::ops::{Deref, Range};

use bytes::Bytes;
use pyo3::exceptions::{PyIndexError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PySlice};

use crate::wire::prefix_of;

/// Offers as much of `list[bytes]` as the core uses.
#[pyclass(sequence, module = "smated_native")]
#[derive(Default)]
pub struct Batch(pub Vec<Bytes>);

#[pymethods]
impl Batch {
    #[new]
    #[pyo3(signature = (items = None))]
    fn new(items: Option<Items<'_>>) -> Self {
        Self(items.map(|items| items.to_vec()).unwrap_or_default())
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    fn __getitem__<'py>(&self, index: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let py = index.py();
        match index.cast::<PySlice>() {
            Ok(slice) => Ok(Bound::new(py, Self(self.0[self.range(slice)?].to_vec()))?.into_any()),
            Err(_) => Ok(PyBytes::new(py, &self.0[self.position(index.extract()?)?]).into_any()),
        }
    }

    fn __setitem__(&mut self, index: isize, item: &[u8]) -> PyResult<()> {
        let position = self.position(index)?;
        self.0[position] = Bytes::copy_from_slice(item);
        Ok(())
    }

    fn __delitem__(&mut self, slice: &Bound<'_, PySlice>) -> PyResult<()> {
        let range = self.range(slice)?;
        self.0.drain(range);
        Ok(())
    }

    fn __iadd__(&mut self, more: Items<'_>) {
        self.0.extend_from_slice(&more);
    }

    fn __eq__(&self, other: Items<'_>) -> bool {
        self.0 == *other
    }
}

impl Batch {
    fn position(&self, index: isize) -> PyResult<usize> {
        let position = if index < 0 { self.0.len().checked_add_signed(index) } else { Some(index as usize) };
        position.filter(|&at| at < self.0.len()).ok_or_else(|| PyIndexError::new_err("past the batch's end"))
    }

    fn range(&self, slice: &Bound<'_, PySlice>) -> PyResult<Range<usize>> {
        let indices = slice.indices(self.0.len() as isize)?;
        if indices.step != 1 {
            return Err(PyValueError::new_err("a batch is sliced without a step"));
        }
        Ok(indices.start as usize..indices.start as usize + indices.slicelength)
    }
}

/// An argument: a batch, or any iterable of `bytes`.
pub enum Items<'py> {
    Borrowed(PyRef<'py, Batch>),
    Copied(Vec<Bytes>),
}

impl<'py> FromPyObject<'_, 'py> for Items<'py> {
    type Error = PyErr;

    fn extract(object: Borrowed<'_, 'py, PyAny>) -> PyResult<Self> {
        if let Ok(batch) = object.cast_exact::<Batch>() {
            return Ok(Self::Borrowed(batch.try_borrow()?));
        }
        let copy = |item: PyResult<Bound<'py, PyAny>>| Ok(Bytes::copy_from_slice(item?.extract()?));
        object.try_iter()?.map(copy).collect::<PyResult<_>>().map(Self::Copied)
    }
}

impl<'py> Items<'py> {
    /// Some of these, as a batch. If they are all of one, that is not copied.
    pub fn part(&self, py: Python<'py>, items: &[Bytes]) -> PyResult<Bound<'py, Batch>> {
        match self {
            Self::Borrowed(batch) if batch.0.len() == items.len() => Ok(batch.into_pyobject(py)?.to_owned()),
            _ => Bound::new(py, Batch(items.to_vec())),
        }
    }
}

impl Deref for Items<'_> {
    type Target = [Bytes];

    fn deref(&self) -> &[Bytes] {
        match self {
            Self::Borrowed(batch) => &batch.0,
            Self::Copied(items) => items,
        }
    }
}

/// Builds a batch in one allocation, for items that are let go at about the same time.
#[derive(Default)]
pub struct Packer {
    pub data: Vec<u8>,
    ends: Vec<usize>,
}

impl Packer {
    pub fn with_capacity(size: usize) -> Self {
        Self { data: Vec::with_capacity(size), ends: Vec::new() }
    }

    /// The item that is being written.
    pub fn current(&mut self) -> &mut [u8] {
        let start = self.ends.last().copied().unwrap_or(0);
        &mut self.data[start..]
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn end_item(&mut self) {
        self.ends.push(self.data.len());
    }

    pub fn finish(self) -> Batch {
        let (data, mut start) = (Bytes::from(self.data), 0);
        Batch(self.ends.iter().map(|&end| data.slice(std::mem::replace(&mut start, end)..end)).collect())
    }
}

/// Copies what is left of a run, or a shard that is kept for repair would hold on to any junk beside it.
pub fn detach<'a>(shards: impl IntoIterator<Item = &'a Bytes>) -> Vec<Bytes> {
    shards.into_iter().map(|shard| Bytes::copy_from_slice(shard)).collect()
}

pub fn total(items: &[Bytes]) -> usize {
    items.iter().map(Bytes::len).sum()
}

#[pyfunction]
pub fn size_of(batch: Items<'_>) -> usize {
    total(&batch)
}

#[pyfunction]
pub fn runs<'py>(
    py: Python<'py>,
    datagrams: Items<'py>,
) -> PyResult<Vec<(Bound<'py, PyBytes>, Bound<'py, Batch>)>> {
    datagrams
        .chunk_by(|one, next| prefix_of(one) == prefix_of(next))
        .map(|run| Ok((PyBytes::new(py, prefix_of(&run[0])), datagrams.part(py, run)?)))
        .collect()
}
