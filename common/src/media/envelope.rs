//! The header around a stream's payload: RTP, SRT, or RIST's tunnel. And packets that only steer one.

use super::{Payload, SMALL, byte};
use crate::settle::settle;

/// RTP's payload type for MPEG-TS (RFC 3551).
pub const MP2T: u8 = 33;

/// What a datagram looks like by itself. A quarter of all ciphertext looks like RTP, so only a
/// track, by finding the same id again, believes it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Envelope {
    /// RTP's SSRC, or SRT's socket id.
    pub id: u32,
    pub time: u32,
    pub sequence: u16,
    /// Where the payload starts.
    pub start: u16,
    pub payload_type: u8,
    pub flags: u8,
    _pad: [u8; 2],
}

impl Envelope {
    pub const RTP: u8 = 1;
    pub const SRT: u8 = 2;
    pub const CONTROL: u8 = 4;
    /// In the tunnel of RIST's main profile.
    pub const RIST: u8 = 8;
    /// STUN, DTLS or TURN's channel, which share a flow with RTP in WebRTC.
    pub const ICE: u8 = 16;
    pub const MARKER: u8 = 32;
    /// SRT says that it has sent this before.
    pub const RESENT: u8 = 64;
    /// RTP says that its last byte counts its padding.
    pub const PADDED: u8 = 128;

    /// Any of `flags`.
    pub const fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }

    /// The first bytes are told apart as in RFC 7983. Call it on a blank envelope.
    #[inline(always)]
    pub fn open<P: Payload + ?Sized>(&mut self, payload: &P) {
        const STUN_COOKIE: u32 = 0x2112_a442;
        self.channel(payload);
        settle(self);
        let word = payload.word(self.start.into());
        let (first, second) = (byte(word, 0), byte(word, 1));
        let stun = first < 4 && word as u32 == STUN_COOKIE;
        let dtls = (20..=25).contains(&first) && second == 0xfe && byte(word, 2) >= 0xfc;
        // Types 0 to 8 with no subtype. One G.711 packet in 65,536 looks the same, and is spared too.
        let srt_control = first == 0x80 && second <= 8 && (word >> 32) as u16 == 0;
        if stun || dtls {
            self.flags = Self::CONTROL | Self::ICE;
        } else if srt_control {
            self.flags |= Self::CONTROL;
        } else if first & !0x30 == 0 && self.tunnel(payload, word) || first >> 6 == 2 {
            self.rtp(payload);
        } else if first < 0x80 && !self.has(Self::RIST | Self::ICE) {
            self.srt(payload, word);
        }
    }

    /// TURN's ChannelData (RFC 8656 section 12.4): a number, and the length of the rest but for padding.
    #[inline(always)]
    fn channel<P: Payload + ?Sized>(&mut self, payload: &P) {
        const HEADER: u16 = 4;
        let word = payload.word(0);
        let len = u32::from((word >> 32) as u16) + u32::from(HEADER);
        if byte(word, 0) >> 4 == 4 && payload.size().wrapping_sub(len) < 4 {
            (self.flags, self.start) = (Self::ICE, HEADER);
        }
    }

    /// GRE, as VSF TR-06-2 uses it. Whether RTP or RTCP follows in the clear.
    #[inline(always)]
    fn tunnel<P: Payload + ?Sized>(&mut self, payload: &P, word: u64) -> bool {
        const REDUCED: u16 = 0x88b6;
        const VSF: u16 = 0xcce0;
        const KEEPALIVE: u16 = 0x88b5;
        const EAPOL: u16 = 0x888e;
        let (encrypted, numbered) = (byte(word, 0) & 0x20 != 0, byte(word, 0) & 0x10 != 0);
        let protocol = (word >> 32) as u16;
        if !matches!(protocol, REDUCED | VSF | KEEPALIVE | EAPOL) {
            return false;
        }
        let inner = 4 + 4 * u32::from(numbered);
        let data = match protocol {
            _ if encrypted => payload.size() > SMALL,
            VSF => payload.word(inner) >> 32 == 0,
            _ => protocol == REDUCED,
        };
        self.flags = Self::RIST | if data { 0 } else { Self::CONTROL };
        // Two ports come first.
        self.start = (inner + 4 + 4 * u32::from(protocol == VSF)) as u16;
        data && !encrypted
    }

    /// RFC 3550 section 5.1, and RTCP on the same port (RFC 5761).
    #[inline(always)]
    fn rtp<P: Payload + ?Sized>(&mut self, payload: &P) {
        let at = u32::from(self.start);
        let word = payload.word(at);
        let (first, second, third) = (byte(word, 0), byte(word, 1), (word >> 32) as u16);
        if (192..=223).contains(&second) {
            let fits = at + 4 + 4 * u32::from(third) <= payload.size();
            self.flags |= if fits { Self::CONTROL } else { 0 };
            return;
        }
        let mut start = at + 12 + 4 * u32::from(first & 0x0f);
        if first & 0x10 != 0 {
            start += 4 + 4 * u32::from((payload.word(start) >> 32) as u16);
        }
        if first >> 6 == 2 && start < payload.size() {
            self.flags |=
                Self::RTP | ((second >> 7) * Self::MARKER) | ((first >> 5 & 1) * Self::PADDED);
            (self.payload_type, self.start) = (second & 0x7f, start as u16);
            (self.sequence, self.time) = (third, word as u32);
            // RIST sets the lowest bit in a retransmission.
            self.id = (payload.word(at + 8) >> 32) as u32 & !u32::from(self.payload_type == MP2T);
        }
    }

    /// A data packet of live mode, which holds a whole message.
    #[inline(always)]
    fn srt<P: Payload + ?Sized>(&mut self, payload: &P, word: u64) {
        const HEADER: u16 = 16;
        let flags = byte(word, 4);
        let both_keys = flags & 0x18 == 0x18;
        if flags >> 6 == 3 && !both_keys && payload.size() > HEADER.into() {
            let rest = payload.word(8);
            self.flags = Self::SRT | ((flags >> 2 & 1) * Self::RESENT);
            (self.time, self.id) = ((rest >> 32) as u32, rest as u32);
            (self.sequence, self.start) = ((word >> 32) as u16, HEADER);
        }
    }
}
