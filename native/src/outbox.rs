//! Sends datagrams in batches: sendmmsg(2), with UDP_SEGMENT for runs of one size.

use std::io::Error;
use std::mem::{size_of, zeroed};
use std::net::IpAddr;
use std::os::fd::RawFd;

use bytes::Bytes;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::batch::Items;

const UDP_SEGMENT: i32 = 103;
const MAX_SEGMENTS: usize = 64;
const MAX_SEND_BYTES: usize = 65000;
/// In one call, by UIO_MAXIOV.
const MAX_MESSAGES: usize = 1024;

pub type ControlMessage = (i32, i32, PyBackedBytes);

#[pyfunction]
pub fn send_datagrams(
    socket: &Bound<'_, PyAny>,
    datagrams: Items<'_>,
    peer: Option<(String, u16)>,
    control: Vec<ControlMessage>,
    segmenting: bool,
) -> PyResult<(usize, usize, bool)> {
    let descriptor = socket.call_method0(pyo3::intern!(socket.py(), "fileno"))?.extract()?;
    let mut outbox = Outbox::new(descriptor, peer, control, segmenting)?;
    let (full, failed) = outbox.send_all(&datagrams, true);
    Ok((full, failed, outbox.segmenting))
}

#[derive(Default)]
pub struct Outbox {
    descriptor: RawFd,
    /// Empty for a connected socket.
    name: Vec<u8>,
    control: Vec<u8>,
    segmenting: bool,
    full: usize,
    failed: usize,
}

impl Outbox {
    pub fn new(
        descriptor: RawFd,
        peer: Option<(String, u16)>,
        control: Vec<ControlMessage>,
        segmenting: bool,
    ) -> PyResult<Self> {
        let mut outbox = Self { descriptor, segmenting, ..Self::default() };
        if let Some((host, port)) = peer {
            outbox.name = socket_address(host.parse()?, port);
        }
        control.iter().for_each(|(level, kind, data)| add_control(&mut outbox.control, *level, *kind, data));
        Ok(outbox)
    }

    /// Returns how many were lost to a full socket, and how many to an error.
    pub fn send_all(&mut self, datagrams: &[Bytes], batches: bool) -> (usize, usize) {
        self.send(datagrams, batches && self.segmenting);
        (std::mem::take(&mut self.full), std::mem::take(&mut self.failed))
    }

    fn send(&mut self, mut datagrams: &[Bytes], segmenting: bool) {
        if datagrams.len() == 1 {
            return self.send_one(&datagrams[0]);
        }
        let mut runs = Vec::new();
        while !datagrams.is_empty() {
            let (run, rest) = datagrams.split_at(if segmenting { run_length(datagrams) } else { 1 });
            runs.push(run);
            datagrams = rest;
        }
        let mut rest = &runs[..];
        while let Some(first) = rest.first() {
            let done = self.transmit(&rest[..rest.len().min(MAX_MESSAGES)]).unwrap_or_else(|error| {
                self.recover(first, error);
                1
            });
            rest = &rest[done..];
        }
    }

    /// Allocates nothing. A send also fails to report an ICMP error about an earlier datagram, but only once.
    fn send_one(&mut self, datagram: &[u8]) {
        let vector = [libc::iovec { iov_base: datagram.as_ptr() as _, iov_len: datagram.len() }];
        let mut message = [self.describe(&vector, &self.control)];
        // SAFETY: the header points to the vector, the datagram and our own fields, which outlive the call.
        let mut attempt = || unsafe { send_messages(self.descriptor, &mut message) };
        match attempt().or_else(|error| if error == libc::EAGAIN { Err(error) } else { attempt() }) {
            Ok(_) | Err(libc::EMSGSIZE) => {} // an MTU probe is answered by its loss
            Err(libc::EAGAIN) => self.full += 1,
            Err(_) => self.failed += 1,
        }
    }

    fn recover(&mut self, run: &[Bytes], error: i32) {
        if error == libc::EAGAIN {
            self.full += run.len();
        } else {
            // The driver cannot checksum, or IPsec is in the way.
            self.segmenting &= run.len() == 1 || error != libc::EIO;
            self.send(run, false);
        }
    }

    /// One system call. Returns how many of the runs left, or the error of the first.
    fn transmit(&self, runs: &[&[Bytes]]) -> Result<usize, i32> {
        let parts: Vec<_> = runs.iter().map(|run| (vectors(run), self.control_for(run))).collect();
        let mut messages: Vec<_> = parts.iter().map(|(data, control)| self.describe(data, control)).collect();
        // SAFETY: the headers point to the parts, the datagrams and our own fields, which outlive the call.
        unsafe { send_messages(self.descriptor, &mut messages) }
    }

    fn describe(&self, vectors: &[libc::iovec], control: &[u8]) -> libc::mmsghdr {
        // SAFETY: a plain C structure, for which zeros are valid.
        let mut message: libc::mmsghdr = unsafe { zeroed() };
        let header = &mut message.msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (vectors.as_ptr() as _, vectors.len() as _);
        (header.msg_control, header.msg_controllen) = (control.as_ptr() as _, control.len() as _);
        if !self.name.is_empty() {
            (header.msg_name, header.msg_namelen) = (self.name.as_ptr() as _, self.name.len() as _);
        }
        message
    }

    fn control_for(&self, run: &[Bytes]) -> Vec<u8> {
        let mut control = self.control.clone();
        if run.len() > 1 {
            add_control(&mut control, libc::SOL_UDP, UDP_SEGMENT, &(run[0].len() as u16).to_ne_bytes());
        }
        control
    }
}

/// # Safety
/// Each header must point to live buffers of the lengths that it states.
unsafe fn send_messages(descriptor: RawFd, messages: &mut [libc::mmsghdr]) -> Result<usize, i32> {
    let count = libc::sendmmsg(descriptor, messages.as_mut_ptr(), messages.len() as _, 0);
    usize::try_from(count).map_err(|_| Error::last_os_error().raw_os_error().unwrap_or(0))
}

/// How many one UDP_SEGMENT send can take: equal datagrams, of which the last may be shorter.
fn run_length(datagrams: &[Bytes]) -> usize {
    let size = datagrams[0].len();
    let limit = MAX_SEND_BYTES.checked_div(size).unwrap_or(1).clamp(1, MAX_SEGMENTS).min(datagrams.len());
    let equal = datagrams[..limit].iter().take_while(|datagram| datagram.len() == size).count();
    equal + usize::from(equal < limit && (1..size).contains(&datagrams[equal].len()))
}

/// Datagrams that were sealed together lie end to end, and the kernel copies one stretch faster than many.
fn vectors(run: &[Bytes]) -> Vec<libc::iovec> {
    run.chunk_by(|one, next| one.as_ptr_range().end == next.as_ptr())
        .map(|stretch| libc::iovec {
            iov_base: stretch[0].as_ptr() as _,
            iov_len: crate::batch::total(stretch),
        })
        .collect()
}

/// See cmsg(3).
fn add_control(control: &mut Vec<u8>, level: i32, kind: i32, data: &[u8]) {
    control.extend((size_of::<libc::cmsghdr>() + data.len()).to_ne_bytes());
    control.extend([level.to_ne_bytes(), kind.to_ne_bytes()].as_flattened());
    control.extend(data);
    control.resize(control.len().next_multiple_of(size_of::<usize>()), 0);
}

/// A sockaddr_in or a sockaddr_in6.
fn socket_address(host: IpAddr, port: u16) -> Vec<u8> {
    let (port, family) = (port.to_be_bytes(), |family: i32| (family as u16).to_ne_bytes());
    match host {
        IpAddr::V4(host) => [&family(libc::AF_INET)[..], &port, &host.octets(), &[0; 8]].concat(),
        IpAddr::V6(host) => [&family(libc::AF_INET6)[..], &port, &[0; 4], &host.octets(), &[0; 4]].concat(),
    }
}
