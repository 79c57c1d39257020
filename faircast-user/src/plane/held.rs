//! The packets that the kernel hands over for [a tree that is yet to be built](faircast_common::held).

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{HashMap, Map, MapData, RingBuf};
use faircast_common::held::{BURST, Held};

use super::{set, take};

pub struct Holder {
    ring: RingBuf<MapData>,
    streams: HashMap<MapData, u64, u32>,
}

impl Holder {
    pub(super) fn new(ebpf: &mut Ebpf) -> Result<Self> {
        let ring: Map = ebpf
            .take_map("HELD")
            .context("the eBPF object has no HELD")?;
        Ok(Self {
            ring: ring.try_into()?,
            streams: take(ebpf, "STREAMS")?,
        })
    }

    /// Visits those since the last call.
    pub fn take(&mut self, mut visit: impl FnMut(&Held)) -> Result<()> {
        while let Some(item) = self.ring.next() {
            if item.len() >= size_of::<Held>() {
                // SAFETY: it is plain integers, and the ring aligns each item to 8 bytes.
                visit(unsafe { &*item.as_ptr().cast() });
            }
        }
        let streams: Result<Vec<_>, _> = self.streams.iter().collect();
        for (stream, count) in streams.context("cannot read the stream table")? {
            let is_dense = count > BURST + 1;
            set(
                &mut self.streams,
                stream,
                is_dense.then_some(BURST),
                "stream",
            )?;
        }
        Ok(())
    }
}
