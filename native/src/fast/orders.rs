//! What the core has decided for a bin. The fields are described in `smated/core/engine/fast_path.py`.

use pyo3::prelude::*;

use crate::frame_queue::FrameQueue;

#[pyclass(frozen, module = "smated_native")]
pub struct Cover {
    pub owner: Py<PyAny>,
    pub slot: u8,
    pub parity: usize,
    pub width: usize,
    pub choices: Py<PyAny>,
}

#[pymethods]
impl Cover {
    #[new]
    fn new(owner: Py<PyAny>, slot: u8, parity: usize, width: usize, choices: Py<PyAny>) -> Self {
        Self { owner, slot, parity, width, choices }
    }
}

/// A path's id, and its rank for parity: the lowest goes first, and equals take turns.
pub type Ranked = (u8, usize);

#[derive(FromPyObject)]
pub struct Layout {
    pub paths: Vec<Ranked>,
    pub needed: Vec<u8>,
    pub guards: Vec<u8>,
    pub urgency: u8,
    pub body: usize,
    pub is_striped: bool,
    pub is_sparse: bool,
    pub is_kept: bool,
}

#[pyclass(frozen, module = "smated_native")]
pub struct Way {
    pub cover: Py<Cover>,
    pub layout: Layout,
}

#[pymethods]
impl Way {
    #[new]
    fn new(cover: Py<Cover>, layout: Layout) -> Self {
        Self { cover, layout }
    }
}

#[derive(FromPyObject)]
pub struct Order {
    #[pyo3(item(0))]
    pub queue: Py<FrameQueue>,
    #[pyo3(item(1))]
    pub label: u32,
    #[pyo3(item(2))]
    pub small: Py<Way>,
    #[pyo3(item(3))]
    pub large: Py<Way>,
    #[pyo3(item(4))]
    pub small_bytes: usize,
    #[pyo3(item(5))]
    pub budget: f64,
    #[pyo3(item(6))]
    pub lapses_at: f64,
}

/// Frames; their bytes; those of large frames; bytes on the wire; and the times of the first and the last.
#[derive(Default, IntoPyObject)]
pub struct BinTally(pub usize, pub usize, pub usize, pub usize, pub f64, pub f64);

/// An order in force, and what has been done under it.
pub struct Standing {
    pub bin: Py<PyAny>,
    pub order: Order,
    pub tally: BinTally,
}

impl Standing {
    pub fn new(bin: Py<PyAny>, order: Order) -> Self {
        Self { bin, order, tally: BinTally::default() }
    }
}
