//! The waiting frames of one bin, and their numbering.

use std::collections::VecDeque;

use bytes::Bytes;
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;

use crate::batch::{total, Items};
use crate::wire::{FIRST_NUMBER, OFFLOAD_BYTES};

const CONGESTION_EXPERIENCED: u8 = 3;

#[pyclass(module = "smated_native")]
pub struct FrameQueue {
    /// With the time that each was queued.
    pub frames: VecDeque<(f64, Bytes)>,
    #[pyo3(get)]
    pub offset: usize,
    pub number: u32,
}

#[pymethods]
impl FrameQueue {
    #[new]
    fn new() -> Self {
        Self { frames: VecDeque::new(), offset: 0, number: FIRST_NUMBER }
    }

    fn __len__(&self) -> usize {
        self.frames.len()
    }

    fn add(&mut self, frames: Items<'_>, now: f64) -> usize {
        self.frames.extend(frames.iter().map(|frame| (now, frame.clone())));
        total(&frames)
    }

    fn waited(&self, now: f64) -> f64 {
        self.frames.front().map_or(0.0, |(queued_at, _)| now - queued_at)
    }

    fn discard(&mut self) -> PyResult<usize> {
        let (_, frame) = self.frames.pop_front().ok_or_else(|| PyIndexError::new_err("no frame waits"))?;
        let offset = std::mem::take(&mut self.offset);
        self.number = self.number.wrapping_add((offset > 0).into());
        Ok(frame.len() - offset)
    }

    fn mark(&mut self) -> bool {
        self.frames
            .front_mut()
            .and_then(|(_, frame)| mark_congestion(frame).map(|marked| *frame = marked))
            .is_some()
    }

    fn restart(&mut self) -> usize {
        self.number = FIRST_NUMBER;
        std::mem::take(&mut self.offset)
    }
}

/// The frame with ECN's mark set (RFC 3168), or `None` if its sender does not understand marks.
fn mark_congestion(frame: &[u8]) -> Option<Bytes> {
    let mut marked = frame.to_vec();
    let header: &mut [u8; 12] = marked.get_mut(OFFLOAD_BYTES..)?.first_chunk_mut()?;
    let is_ipv4 = header[0] >> 4 == 4;
    let (before, bits) = (header[1], CONGESTION_EXPERIENCED << if is_ipv4 { 0 } else { 4 });
    header[1] |= bits;
    if is_ipv4 {
        let total = u32::from(!u16::from_be_bytes([header[10], header[11]])) + u32::from(header[1] - before); // RFC 1624
        header[10..].copy_from_slice(&(!(((total & 0xFFFF) + (total >> 16)) as u16)).to_be_bytes());
    }
    (before & bits != 0).then(|| marked.into())
}
