//! The media parser, which the kernel programs, the streams and the gateway share.

#![no_main]

use faircast_common::media::{self, Format, Inspector, Role};
use faircast_fuzz::{rtp, step, steps};

faircast_fuzz::target!(seeds(), check);

const RTP_HEADER: usize = 12;

fn seeds() -> [Vec<u8>; 3] {
    rtp::streams().map(|stream| stream.iter().flat_map(|p| step(0, 0, p)).collect())
}

fn check(script: &[u8]) {
    for payload in steps(script).map(|step| step.bytes.get(RTP_HEADER..).unwrap_or_default()) {
        for h265 in [false, true] {
            media::nal::signs(h265, payload);
            assert!(media::units(h265, payload).all(|unit| payload.get(unit).is_some()));
        }
        media::break_link(&mut payload.to_vec());
    }
    for format in (0..5).map(Format::from_byte) {
        let mut inspector = Inspector::default();
        for payload in steps(script).map(|step| step.bytes) {
            media::looks_like_quic(payload);
            let unit = inspector.inspect(format, 0, payload);
            assert!(unit.rank.0 <= 7 && usize::from(unit.track) < media::TRACKS);
            assert!(format != Format::Opaque || matches!(unit.role, Role::MARKED | Role::BLIND));
            inspector.content();
        }
    }
}
