//! Seals and opens shards with AES-GCM. A shard's header is its nonce.

use bytes::Bytes;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use ring::aead::{Aad, LessSafeKey, Nonce, UnboundKey, AES_256_GCM};

use crate::batch::{detach, total, Batch, Items, Packer};
use crate::wire::{HEADER_BYTES, MAX_DATAGRAM_BYTES, PREFIX_BYTES, SEAL_BYTES};

#[pyclass(frozen, module = "smated_native")]
pub struct Cipher(LessSafeKey);

#[pymethods]
impl Cipher {
    #[new]
    fn new(key: &[u8]) -> PyResult<Self> {
        let key =
            UnboundKey::new(&AES_256_GCM, key).map_err(|_| PyValueError::new_err("not an AES-256 key"))?;
        Ok(Self(LessSafeKey::new(key)))
    }

    fn seal(&self, kind: u8, number: u16, path_id: u8, first: u64, stamp: u32, bodies: Items<'_>) -> Batch {
        self.seal_all(kind, number, path_id, first, stamp, &bodies)
    }

    fn open<'py>(&self, py: Python<'py>, shards: Items<'py>) -> PyResult<(Bound<'py, Batch>, Batch, usize)> {
        let (mut authentic, mut misfits) = (Vec::with_capacity(shards.len()), 0);
        let mut bodies = Packer::with_capacity(total(&shards));
        for shard in shards.iter() {
            if self.open_into(shard, &mut bodies.data) {
                bodies.end_item();
                authentic.push(shard);
            } else {
                misfits += usize::from(!(SEAL_BYTES..=MAX_DATAGRAM_BYTES).contains(&shard.len()));
            }
        }
        let all = authentic.len() == shards.len();
        let authentic = if all { shards.part(py, &shards) } else { Bound::new(py, Batch(detach(authentic))) };
        Ok((authentic?, bodies.finish(), misfits))
    }
}

impl Cipher {
    pub fn seal_all(
        &self,
        kind: u8,
        number: u16,
        path_id: u8,
        first: u64,
        stamp: u32,
        bodies: &[Bytes],
    ) -> Batch {
        let mut shards = Packer::with_capacity(total(bodies) + bodies.len() * SEAL_BYTES);
        let mut header = [0; HEADER_BYTES];
        header[..PREFIX_BYTES].copy_from_slice(&[kind, (number >> 8) as u8, number as u8, path_id]);
        header[8..].copy_from_slice(&stamp.to_be_bytes());
        for (counter, body) in (first..).zip(bodies.iter()) {
            header[PREFIX_BYTES..8].copy_from_slice(&(counter as u32).to_be_bytes());
            shards.data.extend_from_slice(&header);
            shards.data.extend_from_slice(body);
            let (nonce, text) = (Nonce::assume_unique_for_key(header), &mut shards.current()[HEADER_BYTES..]);
            let tag = self.0.seal_in_place_separate_tag(nonce, Aad::empty(), text);
            shards.data.extend_from_slice(tag.expect("a body is far below AES-GCM's limit").as_ref());
            shards.end_item();
        }
        shards.finish()
    }

    /// Appends the shard's body, if it is authentic and no longer than a shard may be.
    pub fn open_into(&self, shard: &[u8], bodies: &mut Vec<u8>) -> bool {
        if shard.len() > MAX_DATAGRAM_BYTES {
            return false;
        }
        let Some((header, sealed)) = shard.split_first_chunk() else { return false };
        let (start, nonce) = (bodies.len(), Nonce::assume_unique_for_key(*header));
        bodies.extend_from_slice(sealed);
        let size = self.0.open_in_place(nonce, Aad::empty(), &mut bodies[start..]).map(|body| body.len());
        bodies.truncate(start + size.unwrap_or(0));
        size.is_ok()
    }
}
