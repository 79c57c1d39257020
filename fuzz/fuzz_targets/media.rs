//! The media parser, which the kernel programs, the streams and the gateway share, and the thinning
//! that follows it in the kernel.

#![no_main]

use faircast_common::class::Terms;
use faircast_common::control::EPOCH_MILLIS;
use faircast_common::flow::{Flow, Offer, Route, Verdict};
use faircast_common::header::UDP;
use faircast_common::media::{self, Format, Inspector, Role};
use faircast_common::share::Share;
use faircast_common::tunnel;
use faircast_fuzz::{Step, rtp, step, steps};

faircast_fuzz::target!(seeds(), check);

const RTP_HEADER: usize = 12;

fn seeds() -> [Vec<u8>; 3] {
    rtp::streams().map(|stream| stream.iter().flat_map(|p| step(80, 6, p)).collect())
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
            assert!(format.is_read() || matches!(unit.role, Role::MARKED | Role::BLIND));
            inspector.content();
        }
    }
    thin(script);
}

/// A step's action is the level.
fn thin(script: &[u8]) {
    let mut flow = Flow::default();
    (flow.tuple.protocol, flow.tx.terms) = (UDP, Terms::DEFAULT);
    for Step { action, at, bytes } in steps(script) {
        let epoch = (at.as_millis() as u64 / EPOCH_MILLIS) as u16 | 0x8000;
        if epoch != flow.tx.epoch {
            let level = Share::from_byte(action);
            let route = Route {
                epoch,
                port: 0,
                next_hop: [2; 6],
                peer: Default::default(),
                upstream: Share::ALL,
                directive: flow.fallback(level),
            };
            tunnel::is_tunnel(&flow.tuple, bytes);
            flow.refresh(&route, 16);
        }
        flow.inspect(0, bytes);
        let offer = Offer::single(28 + bytes.len() as u32);
        let verdict = flow.admit(offer, || true);
        assert!(verdict == Verdict::Pass || flow.tx.drop != Share::NONE);
        let dropped: u32 = flow.tx.dropped.iter().sum();
        assert_eq!(flow.tx.offered, flow.tx.sent + dropped);
    }
}
