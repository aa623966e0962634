//! Receives datagrams in batches: recvmmsg(2), with UDP_GRO undone.

use std::mem::{size_of, zeroed};
use std::os::fd::RawFd;
use std::ptr::null_mut;

use bytes::Bytes;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyTuple};

use crate::batch::Batch;
use crate::wire::prefix_of;

const SLOTS: usize = 32;
/// UDP_GRO joins up to 64 KiB; the extra page spreads slots over the cache.
const SLOT_BYTES: usize = (1 << 16) + 4096;
const UDP_GRO: i32 = 104;

/// A sender's address, and its control messages, aligned as the kernel lays them out.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Envelope {
    name: [u8; 32],
    control: [u8; 64],
}

const BLANK: Envelope = Envelope { name: [0; 32], control: [0; 64] };

/// Up to 16 bytes, and how many.
#[derive(Default, PartialEq)]
struct Address([u8; 16], usize);

impl Address {
    fn new(packed: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes[..packed.len()].copy_from_slice(packed);
        Self(bytes, packed.len())
    }

    fn packed(&self) -> &[u8] {
        &self.0[..self.1]
    }
}

/// The peer's address and port, the address that it dialled, and the interface.
#[derive(Default, PartialEq)]
pub struct Origin {
    peer: Address,
    port: u16,
    local: Address,
    interface: i32,
}

impl Origin {
    /// As Python has it.
    pub fn key<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let packed = |address: &Address| PyBytes::new(py, address.packed());
        (packed(&self.peer), self.port, packed(&self.local), self.interface).into_pyobject(py)
    }
}

#[pyclass(module = "smated_native")]
pub struct Inbox {
    /// Only the pages that messages fill take memory.
    data: Vec<u8>,
}

#[pymethods]
impl Inbox {
    #[new]
    fn new() -> Self {
        Self { data: vec![0; SLOTS * SLOT_BYTES] }
    }

    fn receive<'py>(
        &mut self,
        py: Python<'py>,
        descriptor: RawFd,
        most: usize,
    ) -> PyResult<Bound<'py, PyDict>> {
        let batches = PyDict::new(py);
        for (origin, datagrams) in self.gather(descriptor, most).by_origin {
            batches.set_item(origin.key(py)?, Batch(datagrams))?;
        }
        Ok(batches)
    }
}

impl Inbox {
    pub fn gather(&mut self, descriptor: RawFd, most: usize) -> Groups {
        let mut groups = Groups::default();
        while self.receive_once(descriptor, &mut groups) == SLOTS && groups.count < most {}
        groups
    }

    /// An error reads as no message: it reports an ICMP packet, which anyone could have forged.
    fn receive_once(&mut self, descriptor: RawFd, groups: &mut Groups) -> usize {
        let mut envelopes = [BLANK; SLOTS];
        // SAFETY: both are plain C structures, for which zeros are valid.
        let (mut vectors, mut messages): ([libc::iovec; SLOTS], [libc::mmsghdr; SLOTS]) = unsafe { zeroed() };
        let slots = self.data.chunks_mut(SLOT_BYTES).zip(&mut envelopes);
        for ((slot, envelope), (vector, message)) in slots.zip(vectors.iter_mut().zip(&mut messages)) {
            *vector = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
            let header = &mut message.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (vector, 1);
            (header.msg_name, header.msg_namelen) =
                (envelope.name.as_mut_ptr().cast(), envelope.name.len() as _);
            header.msg_control = envelope.control.as_mut_ptr().cast();
            header.msg_controllen = envelope.control.len() as _;
        }
        // SAFETY: each header points to buffers of the lengths that it states, which outlive the call.
        let count = unsafe { libc::recvmmsg(descriptor, messages.as_mut_ptr(), SLOTS as _, 0, null_mut()) };
        let count = usize::try_from(count).unwrap_or(0);
        for ((slot, envelope), message) in
            self.data.chunks(SLOT_BYTES).zip(&envelopes).zip(&messages[..count])
        {
            groups.add(envelope, &slot[..message.msg_len as usize]);
        }
        count
    }
}

/// Bounded by one call's `most`, so that a search is quick.
#[derive(Default)]
pub struct Groups {
    pub by_origin: Vec<(Origin, Vec<Bytes>)>,
    pub count: usize,
}

impl Groups {
    fn add(&mut self, envelope: &Envelope, message: &[u8]) {
        let (origin, step) = envelope.read();
        let index = self.by_origin.iter().rposition(|(known, _)| *known == origin).unwrap_or_else(|| {
            self.by_origin.push((origin, Vec::new()));
            self.by_origin.len() - 1
        });
        let datagrams = &mut self.by_origin[index].1;
        let before = datagrams.len();
        match step {
            0 => datagrams.push(Bytes::copy_from_slice(message)),
            _ => split(message, step, datagrams),
        }
        self.count += datagrams.len() - before;
    }
}

/// Undoes UDP_GRO. Only a run shares an allocation: see `batch::detach`.
fn split(mut message: &[u8], step: usize, datagrams: &mut Vec<Bytes>) {
    while let Some(first) = message.chunks(step).next() {
        let size = message
            .chunks(step)
            .take_while(|each| prefix_of(each) == prefix_of(first))
            .map(<[u8]>::len)
            .sum();
        let run = Bytes::copy_from_slice(&message[..size]);
        datagrams.extend(run.chunks(step).map(|datagram| run.slice_ref(datagram)));
        message = &message[size..];
    }
}

impl Envelope {
    /// Also gives the size of the datagrams that UDP_GRO joined, or 0.
    fn read(&self) -> (Origin, usize) {
        let is_ipv4 = i32::from(u16::from_ne_bytes([self.name[0], self.name[1]])) == libc::AF_INET;
        let peer = Address::new(if is_ipv4 { &self.name[4..8] } else { &self.name[8..24] });
        let mut origin =
            Origin { peer, port: u16::from_be_bytes([self.name[2], self.name[3]]), ..Origin::default() };
        let (mut rest, mut step) = (&self.control[..], 0);
        while let Some((level, kind, data)) = next_control(&mut rest) {
            match (level, kind, data.len()) {
                (libc::SOL_UDP, UDP_GRO, 4) => step = integer(data) as usize,
                (libc::IPPROTO_IP, libc::IP_PKTINFO, 12) => {
                    (origin.interface, origin.local) = (integer(data), Address::new(&data[4..8]));
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, 20) => {
                    (origin.interface, origin.local) = (integer(&data[16..]), Address::new(&data[..16]));
                }
                _ => {}
            }
        }
        (origin, step)
    }
}

/// Takes one control message from the front: its level, type and data. See cmsg(3).
fn next_control<'a>(rest: &mut &'a [u8]) -> Option<(i32, i32, &'a [u8])> {
    let (length, after) = rest.split_first_chunk()?;
    let length = usize::from_ne_bytes(*length);
    let data = rest.get(size_of::<libc::cmsghdr>()..length)?;
    *rest = rest.get(length.next_multiple_of(size_of::<usize>())..).unwrap_or_default();
    Some((integer(after), integer(&after[4..]), data))
}

fn integer(data: &[u8]) -> i32 {
    data.first_chunk().map_or(0, |bytes| i32::from_ne_bytes(*bytes))
}
