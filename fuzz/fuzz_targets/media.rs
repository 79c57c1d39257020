//! RTP, NAL and MPEG-TS inspection, as the kernel programs and the streams do it.

#![no_main]

use faircast_common::media::{self, Format, Inspector};
use faircast_fuzz::{rtp, step, steps};

faircast_fuzz::target!(seeds(), check);

fn seeds() -> [Vec<u8>; 3] {
    rtp::streams().map(|stream| stream.iter().flat_map(|p| step(0, 0, p)).collect())
}

fn check(script: &[u8]) {
    for format in (0..5).map(Format::from_byte) {
        let mut inspector = Inspector::default();
        for payload in steps(script).map(|step| step.bytes) {
            media::looks_like_quic(payload);
            if let Some(unit) = inspector.inspect(format, payload) {
                assert!(unit.rank.0 <= 7 && format != Format::Opaque);
                assert!(unit.has_frame() || media::looks_like_ts(payload));
            }
        }
    }
}
