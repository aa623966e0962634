//! The fast path: repeats the core's orders, with no I/O and no clock.
//!
//! `smated/core/engine/fast_path.py` describes it, and the core's own way of a packet is its specification.

mod arrivals;
mod inbound;
mod orders;
mod outbound;
mod port;
mod rounds;
mod routine;

use std::mem::take;

use bytes::Bytes;
use foldhash::HashMap;
use pyo3::prelude::*;

use crate::batch::{Batch, Items};
use crate::flows::{FlowTable, SourceRanges};
use crate::repair::Repairer;
use crate::resequence::Resequencer;
use arrivals::{Arrival, Arrivals};
use orders::{BinTally, Order, Standing};
pub use orders::{Cover, Way};
use port::{Departures, Port, Terms};
use rounds::{OpenRounds, Waiting};

/// The core runs at least once in this many shards, which bounds the tallies.
const MAX_TALLIED: usize = 1024;

/// What the core lends with the ports.
#[derive(FromPyObject)]
struct Loan {
    #[pyo3(item(0))]
    session: u16,
    #[pyo3(item(1))]
    stamp_origin: u32,
    /// `None` while frames must go to the core.
    #[pyo3(item(2))]
    flows: Option<Py<FlowTable>>,
    #[pyo3(item(3))]
    resequencer: Py<Resequencer>,
    #[pyo3(item(4))]
    repairer: Py<Repairer>,
}

/// When it last carried anything, the frames sent, and what is in the fields of these names.
type Tallies = (f64, usize, Vec<Departures>, Vec<Arrival>, Vec<u8>, Option<Batch>);

#[pyclass(module = "smated_native")]
#[derive(Default)]
pub struct FastPath {
    loan: Option<Loan>,
    ports: Vec<Port>,
    #[pyo3(set)]
    sources: Option<Py<SourceRanges>>,
    /// Apart from the ports' own times, which move on while all goes well.
    called_at: f64,
    gap_due: f64,

    orders: Vec<Standing>,
    /// By the address of the bin, which its order keeps alive.
    order_of: HashMap<usize, usize>,
    /// The orders that have been used since their tallies were taken.
    used: Vec<usize>,
    rounds: Vec<OpenRounds>,
    /// By class: when a shard last joined an open round, and the usual time between two.
    cadence: HashMap<u8, (f64, f64)>,
    striped_at: f64,
    repair_due: bool,

    carried_at: f64,
    tallied: usize,
    frames_sent: usize,
    packets: usize,
    arrivals: Arrivals,
    /// The paths that have had shards rebuilt.
    rebuilt_on: Vec<u8>,
    /// Rebuilt shards that no port could open.
    strays: Vec<Bytes>,

    pub frames: Vec<Bytes>,
    /// Each with its route, and whether the kernel may batch them.
    pub datagrams: Vec<(Py<PyAny>, Vec<Bytes>, bool)>,
}

#[pymethods]
impl FastPath {
    #[new]
    fn new() -> Self {
        Self { called_at: f64::INFINITY, gap_due: f64::INFINITY, ..Self::default() }
    }

    fn lend(&mut self, py: Python<'_>, loan: Option<Loan>, ports: Vec<Terms>, core_due: f64) {
        let gap_due = |loan: &Loan| loan.resequencer.borrow_mut(py).gap_deadline(inbound::GAP_SECONDS);
        self.gap_due = loan.as_ref().map_or(f64::INFINITY, gap_due);
        self.ports.clear();
        self.ports.extend(ports.into_iter().map(Port::new));
        (self.loan, self.called_at, self.packets) = (loan, core_due, 0);
    }

    fn reclaim(&mut self) -> Option<Tallies> {
        self.called_at = self.core_due().min(self.reports_due());
        if take(&mut self.repair_due) {
            self.call_core_at(self.carried_at);
        }
        self.loan = None;
        let departures = self.ports.drain(..).filter_map(Port::departures).collect();
        let strays = (!self.strays.is_empty()).then(|| Batch(take(&mut self.strays)));
        let (arrivals, rebuilt_on) = (take(&mut self.arrivals.0), take(&mut self.rebuilt_on));
        let tallies =
            (self.carried_at, take(&mut self.frames_sent), departures, arrivals, rebuilt_on, strays);
        (take(&mut self.tallied) > 0).then_some(tallies)
    }

    fn give(&mut self, bin: Py<PyAny>, order: Order) {
        match self.order_of.get(&(bin.as_ptr() as usize)) {
            Some(&index) => self.orders[index].order = order,
            None => {
                self.order_of.insert(bin.as_ptr() as usize, self.orders.len());
                self.orders.push(Standing::new(bin, order));
            }
        }
    }

    fn take_bin_tallies(&mut self, py: Python<'_>) -> Vec<(Py<PyAny>, BinTally)> {
        let orders = &mut self.orders;
        self.used.drain(..).map(|at| (orders[at].bin.clone_ref(py), take(&mut orders[at].tally))).collect()
    }

    fn take_open_shards(&mut self, py: Python<'_>) -> Vec<Waiting> {
        self.rounds.drain(..).flat_map(|rounds| rounds.hand_over(py)).collect()
    }

    fn revoke(&mut self) {
        (self.orders, self.order_of, self.used, self.rounds) = Default::default();
    }

    #[pyo3(name = "send")]
    fn send_items(&mut self, py: Python<'_>, frames: Items<'_>, now: f64) -> PyResult<Batch> {
        self.send(py, frames.to_vec(), now).map(Batch)
    }

    #[pyo3(name = "receive")]
    fn receive_items(&mut self, datagrams: Items<'_>, route: &Bound<'_, PyAny>, now: f64) -> PyResult<Batch> {
        let taken = self.receive(&datagrams, route, now)?;
        Ok(Batch(datagrams[taken..].to_vec()))
    }

    pub fn tick(&mut self, py: Python<'_>, now: f64) -> PyResult<()> {
        if self.loan.is_none() {
            self.call_core_at(self.due());
            return Ok(());
        }
        self.close_rounds(py, now)?;
        if take(&mut self.repair_due) {
            self.deliver(py, true, now)?;
        }
        if self.reports_due() <= now {
            self.send_reports(py, now);
        }
        Ok(())
    }

    #[pyo3(name = "take")]
    fn take_output(&mut self) -> (Batch, Vec<(Py<PyAny>, Batch, bool)>) {
        let datagrams = self
            .datagrams
            .drain(..)
            .map(|(route, shards, batches)| (route, Batch(shards), batches))
            .collect();
        (Batch(take(&mut self.frames)), datagrams)
    }

    #[getter]
    pub fn due(&self) -> f64 {
        let repair = if self.repair_due { self.carried_at } else { f64::INFINITY };
        self.core_due().min(repair).min(self.rounds_due()).min(self.reports_due())
    }

    #[getter]
    fn core_due(&self) -> f64 {
        self.ports.iter().map(Port::core_due).fold(self.called_at.min(self.gap_due), f64::min)
    }

    #[getter]
    fn rounds_due(&self) -> f64 {
        self.rounds.iter().map(OpenRounds::deadline).fold(f64::INFINITY, f64::min)
    }
}

impl FastPath {
    fn call_core_at(&mut self, when: f64) {
        self.called_at = self.called_at.min(when);
    }

    fn note_shards(&mut self, count: usize, now: f64) {
        (self.tallied, self.carried_at) = (self.tallied + count, now);
        if self.tallied >= MAX_TALLIED {
            self.call_core_at(now);
        }
    }

    fn note_packets(&mut self, count: usize, now: f64) {
        self.packets += count;
        if self.ports.iter().any(|port| port.has_earned_poll(self.packets)) {
            self.call_core_at(now);
        }
    }

    fn reports_due(&self) -> f64 {
        self.ports.iter().map(Port::report_due).fold(f64::INFINITY, f64::min)
    }

    fn port(&self, id: u8) -> Option<&Port> {
        self.ports.iter().find(|port| port.terms.id == id)
    }

    fn stamp(&self, now: f64) -> u32 {
        ((now * 1e6) as i64 as u32).wrapping_add(self.loan.as_ref().map_or(0, |loan| loan.stamp_origin))
    }
}
