//! Groups frames by what Python has said of their flows.

use bytes::Bytes;
use foldhash::HashMap;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use crate::batch::{Batch, Items};
use crate::wire::{MAX_FRAME_BYTES, OFFLOAD_BYTES};

const MAX_FLOWS: usize = 1 << 15;

/// Every byte that decides the bin of a plain packet.
type Key = [u8; 39];

fn key_of(frame: &[u8]) -> Option<Key> {
    let packet = frame.get(OFFLOAD_BYTES..).filter(|_| frame.len() <= MAX_FRAME_BYTES)?;
    let mut key = [0; 39];
    key[..2].copy_from_slice(packet.get(..2)?);
    if packet[0] == 0x45 {
        key[5..17].copy_from_slice(packet.get(12..24)?);
        key[2..5].copy_from_slice(&[packet[6], packet[7], packet[9]]);
    } else {
        key[3..].copy_from_slice(packet.get(8..44)?);
        key[2] = packet[6];
    }
    Some(key)
}

#[pyclass(module = "smated_native")]
#[derive(Default)]
pub struct FlowTable(HashMap<Key, Py<PyAny>>);

#[pymethods]
impl FlowTable {
    #[new]
    fn new() -> Self {
        Self::default()
    }

    fn group<'py>(
        &mut self,
        frames: Items<'py>,
        work_out: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let groups = PyDict::new(work_out.py());
        for frame in frames.iter() {
            let bin = self.bin_of(frame, work_out)?;
            match groups.get_item(&bin)? {
                Some(batch) => batch.cast::<Batch>()?.borrow_mut().0.push(frame.clone()),
                None => groups.set_item(bin, Batch(vec![frame.clone()]))?,
            }
        }
        Ok(groups)
    }

    fn __traverse__(&self, visit: pyo3::PyVisit<'_>) -> Result<(), pyo3::PyTraverseError> {
        self.0.values().try_for_each(|bin| visit.call(bin))
    }
}

impl FlowTable {
    /// The frame's bin, if Python need not be asked.
    pub fn known(&self, frame: &[u8]) -> Option<&Py<PyAny>> {
        self.0.get(&key_of(frame)?)
    }

    fn bin_of<'py>(&mut self, frame: &Bytes, work_out: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let (py, key) = (work_out.py(), key_of(frame));
        if let Some(bin) = key.as_ref().and_then(|key| self.0.get(key)) {
            return Ok(bin.bind(py).clone());
        }
        let (bin, is_plain): (Bound<'py, PyAny>, bool) =
            work_out.call1((PyBytes::new(py, frame),))?.extract()?;
        if let Some(key) = key.filter(|_| is_plain) {
            if self.0.len() >= MAX_FLOWS {
                self.0.clear();
            }
            self.0.insert(key, bin.clone().unbind());
        }
        Ok(bin)
    }
}

#[pyclass(frozen, module = "smated_native")]
pub struct SourceRanges {
    ipv4: Vec<Vec<u8>>,
    ipv6: Vec<Vec<u8>>,
}

#[pymethods]
impl SourceRanges {
    #[new]
    fn new(ipv4: Vec<Vec<u8>>, ipv6: Vec<Vec<u8>>) -> Self {
        Self { ipv4, ipv6 }
    }

    fn keep(&self, frames: Items<'_>) -> Batch {
        Batch(frames.iter().filter(|frame| self.allows(frame)).cloned().collect())
    }
}

impl SourceRanges {
    pub fn allows(&self, frame: &[u8]) -> bool {
        self.holds(frame) == Some(true)
    }

    fn holds(&self, frame: &[u8]) -> Option<bool> {
        let packet = frame.get(OFFLOAD_BYTES..)?;
        let (edges, source) = match packet.first()? >> 4 {
            4 => (&self.ipv4, packet.get(12..16)?),
            _ => (&self.ipv6, packet.get(8..24)?),
        };
        Some(edges.partition_point(|edge| edge[..] <= *source) % 2 == 1)
    }
}
