//! Joins a tunnel's fast path to its device and its sockets. `smated/linux/packets/engine/relay.py` describes it.

use std::os::fd::RawFd;

use bytes::Bytes;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::batch::Batch;
use crate::fast::FastPath;
use crate::inbox::Inbox;
use crate::outbox::Outbox;
use crate::tun;

/// A route is asked this often how to send by it, since the host's uplinks and offloads may change.
const ADDRESS_SECONDS: f64 = 0.25;

#[pyclass(module = "smated_native")]
pub struct Relay {
    device: RawFd,
    count_drop: Py<PyAny>,
    #[pyo3(set)]
    fast_path: Option<Py<FastPath>>,
    #[pyo3(get, set)]
    wake_at: f64,
    /// With the route that each is for, and when that was asked.
    outboxes: Vec<(Py<PyAny>, f64, Outbox)>,
}

#[pymethods]
impl Relay {
    #[new]
    fn new(device: RawFd, count_drop: Py<PyAny>) -> Self {
        Self { device, count_drop, fast_path: None, wake_at: f64::INFINITY, outboxes: Vec::new() }
    }

    fn forget_routes(&mut self) {
        self.outboxes.clear();
    }

    fn read(&mut self, py: Python<'_>, most: usize, most_bytes: usize) -> PyResult<Option<Batch>> {
        let frames = tun::read_frames(self.device, most, most_bytes)?;
        let Some(fast_path) = self.fast_path(py) else { return Ok(Some(frames)) };
        let (mut fast_path, now) = (fast_path.borrow_mut(), monotonic());
        let left = fast_path.send(py, frames.0, now)?;
        let is_sooner = self.flush(py, &mut fast_path, now)?;
        Ok((is_sooner || !left.is_empty()).then_some(Batch(left)))
    }

    fn tick(&mut self, py: Python<'_>) -> PyResult<()> {
        let Some(fast_path) = self.fast_path(py) else { return Ok(()) };
        let (mut fast_path, now) = (fast_path.borrow_mut(), monotonic());
        fast_path.tick(py, now)?;
        self.flush(py, &mut fast_path, now).map(drop)
    }
}

impl Relay {
    fn fast_path<'py>(&self, py: Python<'py>) -> Option<Bound<'py, FastPath>> {
        self.fast_path.as_ref().map(|fast_path| fast_path.bind(py).clone())
    }

    /// Returns how many it took, and whether it must now be woken sooner.
    fn receive(&mut self, datagrams: &[Bytes], route: &Bound<'_, PyAny>) -> PyResult<(usize, bool)> {
        let Some(fast_path) = self.fast_path(route.py()) else { return Ok((0, false)) };
        let (mut fast_path, now) = (fast_path.borrow_mut(), monotonic());
        Ok((fast_path.receive(datagrams, route, now)?, self.flush(route.py(), &mut fast_path, now)?))
    }

    /// Writes and sends what the fast path has lined up. True if it must now be woken sooner.
    fn flush(&mut self, py: Python<'_>, fast_path: &mut FastPath, now: f64) -> PyResult<bool> {
        let (refused, mut full, mut failed) = (tun::write(self.device, &fast_path.frames), 0, 0);
        fast_path.frames.clear();
        for (route, datagrams, batches) in fast_path.datagrams.drain(..) {
            let Some(outbox) = self.outbox(py, &route, now)? else {
                route.call_method1(py, intern!(py, "send"), (Batch(datagrams), &self.count_drop))?;
                continue;
            };
            let lost = outbox.send_all(&datagrams, batches);
            (full, failed) = (full + lost.0, failed + lost.1);
        }
        for (reason, count) in [("tun_write", refused), ("socket_full", full), ("send_error", failed)] {
            if count > 0 {
                self.count_drop.call1(py, (reason, count))?;
            }
        }
        Ok(fast_path.due() < self.wake_at)
    }

    /// `None` for a route that sends by itself, as a stream does.
    fn outbox(&mut self, py: Python<'_>, route: &Py<PyAny>, now: f64) -> PyResult<Option<&mut Outbox>> {
        self.outboxes.retain(|(_, asked_at, _)| now - asked_at < ADDRESS_SECONDS);
        let index =
            self.outboxes.iter().position(|(known, ..)| known.is(route)).unwrap_or(self.outboxes.len());
        if index == self.outboxes.len() {
            if route.getattr(py, intern!(py, "is_stream"))?.is_truthy(py)? {
                return Ok(None);
            }
            let (descriptor, peer, control, segmenting) =
                route.call_method0(py, intern!(py, "address"))?.extract(py)?;
            self.outboxes.push((
                route.clone_ref(py),
                now,
                Outbox::new(descriptor, peer, control, segmenting)?,
            ));
        }
        Ok(Some(&mut self.outboxes[index].2))
    }
}

/// What is left for the cores, by origin; and the relays that must be woken sooner.
type Relayed<'py> = (Bound<'py, PyDict>, Vec<Bound<'py, Relay>>);

#[pyfunction]
pub fn relay_datagrams<'py>(
    inbox: &mut Inbox,
    descriptor: RawFd,
    routes: &Bound<'py, PyDict>,
    most: usize,
    crowd: usize,
) -> PyResult<Option<Relayed<'py>>> {
    let (py, groups) = (routes.py(), inbox.gather(descriptor, most));
    let (mut left, mut sooner) = (Vec::new(), Vec::new());
    for (origin, mut datagrams) in groups.by_origin {
        let origin = origin.key(py)?;
        if let Some(route) = routes.get_item(&origin)?.filter(|_| groups.count < crowd) {
            if let Ok(relay) = route.getattr(intern!(py, "relay"))?.cast_into_exact::<Relay>() {
                let (taken, is_sooner) = relay.borrow_mut().receive(&datagrams, &route)?;
                datagrams.drain(..taken);
                sooner.extend(is_sooner.then_some(relay));
            }
        }
        left.extend((!datagrams.is_empty()).then_some((origin, Batch(datagrams))));
    }
    if left.is_empty() && sooner.is_empty() {
        return Ok(None);
    }
    Ok(Some((pyo3::types::IntoPyDict::into_py_dict(left, py)?, sooner)))
}

#[pyfunction]
pub fn set_timer(descriptor: RawFd, seconds: libc::time_t, nanoseconds: libc::c_long) {
    // SAFETY: a plain C structure, for which zeros are valid, and which the kernel only reads.
    unsafe {
        let mut setting: libc::itimerspec = std::mem::zeroed();
        (setting.it_value.tv_sec, setting.it_value.tv_nsec) = (seconds, nanoseconds);
        libc::timerfd_settime(descriptor, libc::TFD_TIMER_ABSTIME, &setting, std::ptr::null_mut());
    }
}

/// As Python's `time.monotonic`.
fn monotonic() -> f64 {
    // SAFETY: a plain C structure, for which zeros are valid, and which the call fills.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
        time
    };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
