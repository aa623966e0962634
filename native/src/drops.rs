//! The core's counts of what was dropped, by the reasons of `smated/core/drops.py`.

use pyo3::prelude::*;

#[derive(FromPyObject)]
pub struct Drops(Py<PyAny>);

impl Drops {
    pub fn add(&self, py: Python<'_>, reason: &str, count: usize) -> PyResult<()> {
        if count == 0 {
            return Ok(());
        }
        let counts = self.0.bind(py);
        counts.set_item(reason, counts.get_item(reason)?.add(count)?)
    }
}
