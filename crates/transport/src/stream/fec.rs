//! Reed-Solomon parity over runs of packets, for paths on which a retransmission comes too late.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use reed_solomon_simd::engine::Naive;
use reed_solomon_simd::rate::{DefaultRateDecoder, DefaultRateEncoder, RateDecoder, RateEncoder};

use crate::wire::{Parity, Piece};

/// Packets in a block, and the most parity packets that follow it.
pub const MAX_BLOCK: usize = 32;
/// Bytes by which a parity packet is longer than the longest that it covers.
pub const EXTRA: usize = 7;
/// The share of blocks that may fail. One loss spoils a whole group of pictures, so it is small.
const FAILURE: f64 = 0.001;
/// Packets that the receiver keeps, enough for a block, its parity and some reordering.
const KEPT: usize = 4 * MAX_BLOCK;

/// A probe's is all zeros.
fn shard(piece: Option<&Piece>, len: usize) -> Vec<u8> {
    let mut shard = Vec::with_capacity(len);
    if let Some(piece) = piece {
        shard.put_u16(piece.bytes.len() as u16 + 1);
        shard.put_u32(piece.datagram);
        shard.put_u16(piece.offset);
        shard.put_u16(piece.total);
        shard.put_slice(&piece.bytes);
    }
    shard.resize(len, 0);
    shard
}

fn piece_of(mut shard: &[u8], hold: Duration) -> Option<Piece> {
    let len = usize::from(shard.try_get_u16().ok()?.checked_sub(1)?);
    let piece = Piece {
        datagram: shard.try_get_u32().ok()?,
        offset: shard.try_get_u16().ok()?,
        total: shard.try_get_u16().ok()?,
        hold,
        bytes: Bytes::copy_from_slice(shard.get(..len)?),
    };
    piece.fits().then_some(piece)
}

/// The fewest parity packets with which `count` others get through.
fn parities(count: usize, loss: f64) -> usize {
    let survives = |spare: usize| {
        let all = (count + spare) as f64;
        let mut exactly = (1.0 - loss).powf(all);
        let mut sum = exactly;
        for lost in (0..spare).map(|lost| lost as f64) {
            exactly *= (all - lost) / (lost + 1.0) * loss / (1.0 - loss);
            sum += exactly;
        }
        sum > 1.0 - FAILURE
    };
    (0..MAX_BLOCK).find(|&n| survives(n)).unwrap_or(MAX_BLOCK)
}

struct Block {
    first: u32,
    pieces: Vec<Option<Piece>>,
    closes: Duration,
    /// The earliest of its pieces.
    deadline: Duration,
}

#[derive(Default)]
pub struct Protector {
    block: Option<Block>,
    /// Each with its block's first sequence number and deadline.
    ready: VecDeque<(u32, Duration, Parity)>,
}

impl Protector {
    pub fn has_parity(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Must see every packet but parity. Data begins a block if `wanted`.
    pub fn on_send(&mut self, now: Duration, seq: u32, piece: Option<&Piece>, wanted: bool) {
        if let Some(piece) = piece.filter(|_| wanted || self.block.is_some()) {
            let block = self.block.get_or_insert(Block {
                first: seq,
                pieces: Vec::new(),
                closes: Duration::MAX,
                deadline: Duration::MAX,
            });
            // The other half is for the parity to get through the pacer.
            block.closes = block.closes.min(now + piece.hold / 2);
            block.deadline = block.deadline.min(now + piece.hold);
        }
        if let Some(block) = &mut self.block {
            block.pieces.push(piece.cloned());
            if block.pieces.len() == MAX_BLOCK {
                block.closes = now;
            }
        }
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.block.as_ref().map(|block| block.closes)
    }

    /// Ends the block if it is due, with parity for a path that loses this share of packets.
    pub fn close(&mut self, now: Duration, loss: f64) -> Option<()> {
        let block = self.block.take_if(|block| block.closes <= now)?;
        let (count, spare) = (block.pieces.len(), parities(block.pieces.len(), loss));
        let longest = block.pieces.iter().flatten().map(|p| p.bytes.len()).max()?;
        let len = (10 + longest).next_multiple_of(2);
        // The other engines build tables of 8 MB, which a router cannot spare.
        let mut encoder = DefaultRateEncoder::new(count, spare, len, Naive::new(), None).ok()?;
        for piece in &block.pieces {
            (encoder.add_original_shard(shard(piece.as_ref(), len))).ok()?;
        }
        for (shard, index) in encoder.encode().ok()?.recovery_iter().zip(0..) {
            let parity = Parity {
                back: 0,
                count: count as u8,
                parities: spare as u8,
                index,
                hold: Duration::ZERO,
                bytes: Bytes::copy_from_slice(shard),
            };
            self.ready.push_back((block.first, block.deadline, parity));
        }
        Some(())
    }

    pub fn next_len(&self) -> Option<usize> {
        self.ready.front().map(|(.., parity)| parity.bytes.len())
    }

    /// The next parity, for the packet `seq`.
    pub fn pop(&mut self, now: Duration, seq: u32) -> Option<Parity> {
        let (first, deadline, parity) = self.ready.pop_front()?;
        Some(Parity {
            back: seq.wrapping_sub(first).try_into().ok()?,
            hold: deadline.saturating_sub(now),
            ..parity
        })
    }
}

#[derive(Default)]
pub struct Restorer {
    seen: VecDeque<(u32, Option<Piece>)>,
    /// The first packet of the block under way, and its parity so far.
    first: u32,
    parity: Vec<Parity>,
}

impl Restorer {
    /// Must see every packet but parity.
    pub fn on_packet(&mut self, seq: u32, piece: Option<Piece>) {
        if self.seen.len() == KEPT {
            self.seen.pop_front();
        }
        self.seen.push_back((seq, piece));
    }

    /// The pieces that were lost, once there is parity enough.
    pub fn on_parity(&mut self, seq: u32, parity: Parity) -> Option<Vec<Piece>> {
        let first = seq.wrapping_sub(parity.back.into());
        if std::mem::replace(&mut self.first, first) != first || self.parity.len() == MAX_BLOCK {
            self.parity.clear();
        }
        let (count, spare) = (usize::from(parity.count), usize::from(parity.parities));
        let (len, hold) = (parity.bytes.len(), parity.hold);
        self.parity.push(parity);
        let index = |seq: u32| seq.wrapping_sub(first) as usize;
        let held = self.seen.iter().filter(|(seq, _)| index(*seq) < count);
        // With more than enough, the block is whole or was restored by the packet before.
        if held.clone().count() + self.parity.len() != count || count.max(spare) > MAX_BLOCK {
            return None;
        }
        let mut decoder = DefaultRateDecoder::new(count, spare, len, Naive::new(), None).ok()?;
        for (seq, piece) in held {
            (decoder.add_original_shard(index(*seq), shard(piece.as_ref(), len))).ok()?;
        }
        for parity in &self.parity {
            (decoder.add_recovery_shard(parity.index.into(), &parity.bytes)).ok()?;
        }
        let restored = decoder.decode().ok()?;
        let pieces = restored.restored_original_iter();
        Some(Vec::from_iter(
            pieces.filter_map(|(_, shard)| piece_of(shard, hold)),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parity_grows_with_the_loss() {
        assert_eq!([0.0, 0.01, 0.1].map(|loss| parities(16, loss)), [0, 2, 8]);
    }

    #[test]
    fn restores_pieces_of_any_length_across_the_wrap() {
        let now = Duration::ZERO;
        let (mut protector, mut restorer) = (Protector::default(), Restorer::default());
        let seq = |n: u32| n.wrapping_sub(3);
        let mut lost = Vec::new();
        for n in 0..8 {
            let piece = (n != 4).then(|| Piece {
                datagram: n,
                offset: 0,
                total: 2000,
                hold: Duration::ZERO,
                bytes: vec![n as u8; 101 * n as usize].into(),
            });
            protector.on_send(now, seq(n), piece.as_ref(), true);
            match n {
                0 | 4 | 7 => lost.extend(piece),
                _ => restorer.on_packet(seq(n), piece),
            }
        }
        protector.close(now, 0.1).unwrap();
        let parity = (8..).map_while(|n| Some((seq(n), protector.pop(now, seq(n))?)));
        let restored = parity
            .skip(1)
            .filter_map(|(seq, parity)| restorer.on_parity(seq, parity));
        assert_eq!(Vec::from_iter(restored), [lost]);
    }
}
