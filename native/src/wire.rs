//! The wire format, which is drawn in `smated/core/wire/header.py`.

pub const PREFIX_BYTES: usize = 4;
pub const HEADER_BYTES: usize = 12;
pub const TAG_BYTES: usize = 16;
pub const SEAL_BYTES: usize = HEADER_BYTES + TAG_BYTES;
pub const MAX_DATAGRAM_BYTES: usize = 1472;
pub const NAME_BYTES: usize = 5;
pub const PIECE_BYTES: usize = 12;
pub const MAX_FRAME_BYTES: usize = 0xFFFF;
pub const MAX_PATHS: usize = 16;
pub const MAX_PROTECT: usize = 4;
pub const FIRST_NUMBER: u32 = u32::MAX - 999;

// The first bytes of the kinds of shard that share a path's counter.
pub const REPORT: u8 = 0x13;
pub const POLL: u8 = 0x14;
pub const BARE: u8 = 0x15;
pub const COVERED: u8 = 0x16;
pub const PARITY: u8 = 0x17;

pub const BIN_BITS: u32 = 12;
pub const BIN_MASK: u32 = (128 << BIN_BITS) - 1;
pub const LAST: u32 = 1 << 24;
pub const ONE_PATH: u32 = 1 << 25;
pub const RESENDABLE: u32 = 1 << 26;

pub const OFFLOAD_BYTES: usize = 10;
const IPV4_BYTES: usize = 20;
const IPV6_BYTES: usize = 40;

// The offload header, which is described in `smated/core/wire/packet.py`.
const NEEDS_CHECKSUM: u8 = 1;
const CHECKSUM_VALID: u8 = 2;
const SEGMENTS_TCP4: u8 = 1;
const SEGMENTS_TCP6: u8 = 4;
const SEGMENTS_ECN: u8 = 0x80;
const SEGMENT_BYTES: std::ops::Range<usize> = 8..0xFFFF - 40;
const TCP: u8 = 6;
const TCP_CHECKSUM_AT: usize = 16;
const MAY_PRECEDE_TCP6: [u8; 4] = [TCP, 0, 43, 60];

/// A shard's path and counter.
pub type Name = [u8; NAME_BYTES];

/// `N` bytes from `at`, or zeros if the data ends before they do.
fn field<const N: usize>(data: &[u8], at: usize) -> [u8; N] {
    data.get(at..).and_then(|rest| rest.first_chunk().copied()).unwrap_or([0; N])
}

pub fn prefix_of(datagram: &[u8]) -> &[u8] {
    datagram.get(..PREFIX_BYTES).unwrap_or(datagram)
}

pub fn name_of(shard: &[u8]) -> Name {
    field(shard, 3)
}

pub fn counter_of(shard: &[u8]) -> u32 {
    u32::from_be_bytes(field(shard, 4))
}

pub fn stamp_of(shard: &[u8]) -> u32 {
    u32::from_be_bytes(field(shard, 8))
}

pub fn length_at(data: &[u8], at: usize) -> usize {
    u16::from_be_bytes(field(data, at)).into()
}

/// How far one wrapping number is past another; negative if it is behind (RFC 1982).
pub fn ahead(number: u32, reference: u32) -> i64 {
    (number.wrapping_sub(reference) as i32).into()
}

pub fn slot_of(label: u32) -> u32 {
    (label & BIN_MASK) >> BIN_BITS
}

/// What precedes each piece in the body of a data shard.
pub struct PieceHeader {
    pub label: u32,
    pub number: u32,
    pub offset: usize,
    pub length: usize,
}

impl PieceHeader {
    pub fn read(body: &[u8]) -> Self {
        Self {
            label: u32::from_be_bytes(field(body, 0)),
            number: u32::from_be_bytes(field(body, 4)),
            offset: length_at(body, 8),
            length: length_at(body, 10),
        }
    }

    pub fn write(&self, body: &mut Vec<u8>) {
        body.extend(self.label.to_be_bytes());
        body.extend(self.number.to_be_bytes());
        body.extend((self.offset as u16).to_be_bytes());
        body.extend((self.length as u16).to_be_bytes());
    }
}

/// Whether the frame holds all of an IP packet, behind an offload header that a TUN device could give.
pub fn is_whole(frame: &[u8]) -> bool {
    let Some((offload, packet)) = frame.split_first_chunk() else { return false };
    let (header, length) = match packet.first().map(|first| (first >> 4, first & 0x0F)) {
        Some((4, words)) => (4 * usize::from(words), length_at(packet, 2)),
        Some((6, _)) => (IPV6_BYTES, length_at(packet, 4) + IPV6_BYTES),
        _ => return false,
    };
    (IPV4_BYTES..=length).contains(&header)
        && packet.get(..length).is_some_and(|packet| is_sound_offload(offload, packet, header))
}

/// A kernel writes a checksum where it is told to: even over an address that has passed its check.
fn is_sound_offload(offload: &[u8; OFFLOAD_BYTES], packet: &[u8], header: usize) -> bool {
    let [segment_bytes, start, offset] = [4, 6, 8].map(|at| u16::from_le_bytes(field(offload, at)).into());
    let (flags, segments) = (offload[0], offload[1]);
    let is_partial = flags == NEEDS_CHECKSUM;
    if flags > CHECKSUM_VALID || (is_partial && (start < header || start + offset + 2 > packet.len())) {
        return false;
    }
    let is_tcp = match packet[0] >> 4 {
        4 => segments & !SEGMENTS_ECN == SEGMENTS_TCP4 && packet[9] == TCP,
        _ => segments & !SEGMENTS_ECN == SEGMENTS_TCP6 && MAY_PRECEDE_TCP6.contains(&packet[6]),
    };
    segments == 0
        || (is_tcp && SEGMENT_BYTES.contains(&segment_bytes) && (!is_partial || offset == TCP_CHECKSUM_AT))
}
