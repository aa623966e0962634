//! The compiled engine. Each name here is the twin of one in `smated.core.engine` or `smated.linux.packets.engine`,
//! whose docstrings are the specification. The twins give the same bytes and counts.
//! Only the fast path, in `fast` and `relay`, has no twin: without it the core carries every packet.

mod batch;
mod cipher;
mod code;
mod cutter;
mod drops;
mod fast;
mod field;
mod flows;
mod frame_queue;
mod inbox;
mod outbox;
mod parity;
mod relay;
mod repair;
mod resequence;
mod tun;
mod window;
mod wire;

/// Raised, here and in `smated.core.engine`, whenever a name or its meaning changes.
const INTERFACE: u32 = 3;

#[pyo3::pymodule]
mod smated_native {
    #[pymodule_export]
    use crate::{
        batch::{runs, size_of, Batch},
        cipher::Cipher,
        cutter::Cutter,
        fast::{Cover, FastPath, Way},
        flows::{FlowTable, SourceRanges},
        frame_queue::FrameQueue,
        inbox::Inbox,
        outbox::send_datagrams,
        parity::build_parity,
        relay::{relay_datagrams, set_timer, Relay},
        repair::Repairer,
        resequence::Resequencer,
        tun::write_frames,
        window::Window,
    };

    #[pymodule_export]
    const INTERFACE: u32 = super::INTERFACE;
}
