//! Cuts frames into pieces and packs those into the bodies of data shards.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::batch::{Batch, Packer};
use crate::frame_queue::FrameQueue;
use crate::wire::{PieceHeader, LAST, PIECE_BYTES};

/// Bytes, and frames that ended.
type Taken = (usize, usize);

#[pyclass(module = "smated_native")]
pub struct Cutter {
    #[pyo3(get)]
    size: usize,
    bodies: Packer,
}

#[pymethods]
impl Cutter {
    #[new]
    fn new(size: usize) -> PyResult<Self> {
        if size <= PIECE_BYTES {
            return Err(PyValueError::new_err("a body must have room for a piece"));
        }
        Ok(Self::of_size(size))
    }

    #[getter]
    fn count(&self) -> usize {
        self.bodies.count()
    }

    pub fn pour(&mut self, queue: &mut FrameQueue, label: u32, most_bytes: f64, most_bodies: usize) -> Taken {
        if self.bodies.data.is_empty() {
            let waiting: usize = queue.frames.iter().take(most_bodies).map(|(_, frame)| frame.len()).sum();
            let bodies = (waiting - queue.offset.min(waiting)) / (self.size - PIECE_BYTES) + 2;
            self.bodies.data.reserve(bodies.min(most_bodies) * self.size);
        }
        let mut taken = (0, 0);
        while let Some(left) =
            left_of(queue).filter(|_| (taken.0 as f64) < most_bytes && self.count() < most_bodies)
        {
            if left + PIECE_BYTES <= self.room() {
                self.cut(queue, label, left, &mut taken);
                continue;
            }
            if self.room() < self.size {
                match self.room() {
                    room if room > PIECE_BYTES => self.cut(queue, label, room - PIECE_BYTES, &mut taken),
                    room => self.bodies.data.extend_from_slice(&[0; PIECE_BYTES][..room]),
                }
                self.close();
            }
            let stride = self.size - PIECE_BYTES;
            while left_of(queue) > Some(stride) && self.count() < most_bodies {
                self.cut(queue, label, stride, &mut taken);
                self.close();
            }
        }
        taken
    }

    pub fn place(&mut self, queue: &mut FrameQueue, label: u32, most_bytes: f64) -> Taken {
        let mut taken = (0, 0);
        while let Some(left) = left_of(queue).filter(|_| (taken.0 as f64) < most_bytes) {
            if left + PIECE_BYTES > self.room() {
                self.close();
            }
            let pieces = left.div_ceil(self.size - PIECE_BYTES).max(1);
            self.cut(queue, label, left.div_ceil(pieces), &mut taken);
            if pieces > 1 {
                self.close();
            }
        }
        taken
    }

    pub fn finish(&mut self) -> Batch {
        self.close();
        std::mem::take(&mut self.bodies).finish()
    }
}

impl Cutter {
    pub fn of_size(size: usize) -> Self {
        Self { size, bodies: Packer::default() }
    }

    fn room(&mut self) -> usize {
        self.size - self.bodies.current().len()
    }

    fn close(&mut self) {
        if self.room() < self.size {
            self.bodies.end_item();
        }
    }

    /// Moves the next `length` bytes of the first frame, which has as many, into the open body.
    fn cut(&mut self, queue: &mut FrameQueue, label: u32, length: usize, taken: &mut Taken) {
        let (frame, number, offset) = (&queue.frames[0].1, queue.number, queue.offset);
        let is_last = offset + length == frame.len();
        self.bodies.data.reserve(PIECE_BYTES + length);
        PieceHeader { label: if is_last { label | LAST } else { label }, number, offset, length }
            .write(&mut self.bodies.data);
        self.bodies.data.extend_from_slice(&frame[offset..offset + length]);
        queue.offset += length;
        if is_last {
            queue.frames.pop_front();
            (queue.offset, queue.number) = (0, number.wrapping_add(1));
        }
        *taken = (taken.0 + length, taken.1 + usize::from(is_last));
    }
}

/// The bytes of the first frame that are still to leave.
fn left_of(queue: &FrameQueue) -> Option<usize> {
    queue.frames.front().map(|(_, frame)| frame.len() - queue.offset)
}
