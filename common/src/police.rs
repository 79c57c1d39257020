//! Holds a flow to a rate, as a slower link would. It serves whatever backs off when it loses packets.

use crate::media::SMALL;

/// The policer's clock counts units of 2^20 ns, about a millisecond.
const TICK_SHIFT: u32 = 20;
/// Ticks in a second, and so the depth of the bucket: its bursts make long aggregates, which cost less
/// air (`n-web`).
const SECOND: u32 = 1_000_000_000 >> TICK_SHIFT;
/// A tick, in 2^-20 s. The JIT of 32-bit ARM cannot divide 64 bits.
const TICK: u32 = (1 << TICK_SHIFT) / SECOND;
/// Bytes a second: 8 Gbit/s. Twice its bucket still fits the count.
pub const MAX_RATE: u32 = 1 << 30;

/// What a packet meets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    /// It is to be marked CE.
    Mark,
    Drop,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Policer {
    /// IP bytes a second; 0 while the flow is free.
    pub rate: u32,
    /// Bytes that may yet be sent. An aggregate passes whole, and so may overdraw them.
    tokens: i32,
    filled: u32,
}

impl Policer {
    /// A flow starts with a full bucket, so a page that fits it is never held.
    #[inline(always)]
    pub fn set_rate(&mut self, rate: u32) {
        let rate = rate.min(MAX_RATE);
        if self.rate == 0 {
            self.tokens = rate as i32;
        }
        self.rate = rate;
    }

    /// A small packet, such as one of a call within a tunnel, and one that can be marked, may overdraw
    /// the bucket by its depth. A sender that ignores marks loses packets from there on.
    #[inline(always)]
    pub fn judge(&mut self, bytes: u32, ecn_capable: bool, nanos: u64) -> Verdict {
        let now = (nanos >> TICK_SHIFT) as u32;
        let ticks = now.wrapping_sub(self.filled).min(2 * SECOND);
        let earned = (u64::from(ticks * TICK) * u64::from(self.rate)) >> TICK_SHIFT;
        let depth = i64::from(self.rate);
        let tokens = (i64::from(self.tokens) + earned as i64).min(depth);
        let verdict = match tokens {
            1.. => Verdict::Pass,
            _ if tokens < -depth => Verdict::Drop,
            _ if bytes <= SMALL => Verdict::Pass,
            _ if ecn_capable => Verdict::Mark,
            _ => Verdict::Drop,
        };
        let spent = i64::from(bytes) * i64::from(verdict != Verdict::Drop);
        (self.tokens, self.filled) = ((tokens - spent) as i32, now);
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes that pass, are marked and are dropped in 20 s, of packets that come every millisecond.
    fn fates(ecn_capable: bool, size: impl Fn(u64) -> u32) -> [[u32; 3]; 2] {
        let (mut policer, mut fates) = (Policer::default(), [[0; 3]; 2]);
        policer.set_rate(200_000);
        for millis in 0..20_000 {
            let bytes = size(millis);
            let verdict = policer.judge(bytes, ecn_capable, millis * 1_000_000);
            fates[usize::from(bytes <= SMALL)][verdict as usize] += bytes;
        }
        fates
    }

    #[test]
    fn a_flow_gets_its_rate_and_one_bucket_whatever_its_packets_claim() {
        for (ecn_capable, size, buckets) in [(false, 1000, 1), (true, 1000, 2), (false, 300, 2)] {
            let sent: u32 = (fates(ecn_capable, |_| size).iter())
                .map(|[a, b, _]| a + b)
                .sum();
            assert!(sent.abs_diff(200_000 * (20 + buckets)) < 30_000, "{sent}");
        }
    }

    #[test]
    fn a_call_beside_an_upload_loses_nothing_and_a_flow_below_the_rate_neither() {
        let [large, small] = fates(false, |millis| if millis % 20 == 0 { 200 } else { 1400 });
        assert!(large[2] > large[0] && small == [200_000, 0, 0]);
        assert_eq!(fates(true, |_| 190), [[0; 3], [3_800_000, 0, 0]]);
    }
}
