//! Fits datagrams into packets.

use std::collections::VecDeque;

use super::repair::Part;
use crate::cc::{ALPHA, Size};

/// Cuts `whole` into as few packets as fit `mtu`, all of one size. For WMPLD it cuts pairs of a
/// large and a small packet, beginning with `first`. No padding is sent, so below three times the
/// overhead the two differ by less than `ALPHA`.
pub fn cut(
    mut whole: Part,
    mtu: usize,
    overhead: usize,
    first: Option<Size>,
    out: &mut VecDeque<Part>,
) {
    let room = match first {
        Some(_) => mtu - overhead + (mtu / ALPHA - overhead),
        None => mtu - overhead,
    };
    for remaining in (1..=whole.bytes.len().div_ceil(room).max(1)).rev() {
        let mut unit = whole.split_to(whole.bytes.len().div_ceil(remaining));
        let len = unit.bytes.len();
        let small = (len + 2 * overhead)
            .div_ceil(ALPHA + 1)
            .saturating_sub(overhead);
        match first {
            Some(Size::Large) => out.push_back(unit.split_to(len - small)),
            Some(Size::Small) => out.push_back(unit.split_to(small)),
            None => {}
        }
        out.push_back(unit);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::stream::Importance;

    fn packet_sizes(len: usize, first: Option<Size>) -> Vec<usize> {
        let whole = Part {
            datagram: 0,
            offset: 0,
            total: len as u16,
            bytes: vec![0; len].into(),
            importance: Importance::Unknown,
            deadline: Duration::ZERO,
            resent: false,
        };
        let mut parts = VecDeque::new();
        cut(whole, 1420, 80, first, &mut parts);
        parts.iter().map(|part| part.bytes.len() + 80).collect()
    }

    #[test]
    fn cuts_evenly_or_in_the_pairs_of_wmpld() {
        assert_eq!(packet_sizes(0, None), [80]);
        assert_eq!(packet_sizes(1340, None), [1420]);
        assert_eq!(packet_sizes(1472, None), [816, 816]);
        assert_eq!(packet_sizes(1364, Some(Size::Large)), [1016, 508]);
        assert_eq!(
            packet_sizes(2728, Some(Size::Small)),
            [508, 1016, 508, 1016]
        );
        assert_eq!(packet_sizes(10, Some(Size::Large)), [90, 80]);
        for len in (1900..2000).chain([65_535]) {
            assert!(
                packet_sizes(len, Some(Size::Large))
                    .iter()
                    .all(|&size| size <= 1420),
                "{len}"
            );
        }
    }
}
