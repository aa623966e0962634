//! Reads and writes the frames of a TUN device.

use std::cell::RefCell;
use std::io::{Error, ErrorKind};
use std::os::fd::RawFd;

use bytes::Bytes;
use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;

use crate::batch::{Batch, Items};

/// The offload header, and the largest IPv6 packet.
const MAX_READ_BYTES: usize = 10 + 40 + 65535;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub fn read_frames(descriptor: RawFd, most: usize, most_bytes: usize) -> PyResult<Batch> {
    BUFFER.with_borrow_mut(|buffer| read_through(buffer, descriptor, most, most_bytes))
}

fn read_through(buffer: &mut Vec<u8>, descriptor: RawFd, most: usize, most_bytes: usize) -> PyResult<Batch> {
    let (mut frames, mut size) = (Vec::new(), 0);
    while frames.len() < most && size < most_bytes {
        match read(descriptor, buffer) {
            Ok(()) => size += buffer.len(),
            Err(error) if error.kind() == ErrorKind::WouldBlock || !frames.is_empty() => break,
            Err(error) => return Err(PyOSError::new_err((error.raw_os_error(), error.to_string()))),
        }
        // The queue counts a frame's bytes, so only one that nearly fills the buffer may keep it.
        let keeps = buffer.len() > MAX_READ_BYTES / 8 * 7;
        frames.push(if keeps { std::mem::take(buffer).into() } else { Bytes::copy_from_slice(buffer) });
    }
    Ok(Batch(frames))
}

fn read(descriptor: RawFd, buffer: &mut Vec<u8>) -> std::io::Result<()> {
    buffer.clear();
    buffer.reserve(MAX_READ_BYTES);
    // SAFETY: the kernel writes within the capacity, and has initialised as many bytes as it returns.
    unsafe {
        let length = libc::read(descriptor, buffer.as_mut_ptr().cast(), MAX_READ_BYTES);
        buffer.set_len(usize::try_from(length).map_err(|_| Error::last_os_error())?);
    }
    Ok(())
}

#[pyfunction]
pub fn write_frames(descriptor: RawFd, frames: Items<'_>) -> usize {
    write(descriptor, &frames)
}

pub fn write(descriptor: RawFd, frames: &[Bytes]) -> usize {
    // SAFETY: the kernel only reads the frame, which outlives the call.
    frames
        .iter()
        .filter(|frame| unsafe { libc::write(descriptor, frame.as_ptr().cast(), frame.len()) } < 0)
        .count()
}
