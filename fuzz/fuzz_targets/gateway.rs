//! RTP and RTCP at the gateway, from its sender, its receiver and a stranger.

#![no_main]

use faircast_fuzz::rtp::{self, RECEIVER, SENDER, STRANGER};
use faircast_fuzz::{Step, assert_survives_json, drain, steps};
use faircast_gateway::control_address;

faircast_fuzz::target!(
    rtp::streams().map(|stream| rtp::session(&stream)[0].clone()),
    check
);

fn check(script: &[u8]) {
    let ((mut gateway, _), mut now) = (rtp::ends(), 0.0);
    for Step { action, at, bytes } in steps(script) {
        now = at.as_secs_f64();
        match action % 5 {
            0 => gateway.on_rtp(now, SENDER, bytes),
            1 => gateway.on_rtcp(now, control_address(RECEIVER), bytes),
            2 => gateway.on_rtcp(now, control_address(SENDER), bytes),
            3 => gateway.on_rtp(now, STRANGER, bytes),
            _ => gateway.on_rtcp(now, control_address(STRANGER), bytes),
        }
        drain(|| gateway.poll(now));
        assert!(gateway.wake() > now, "the gateway would spin");
    }
    assert_survives_json(gateway.stats(now));
}
