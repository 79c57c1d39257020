//! RTP and RTCP at `faircast rtp-client`, from its gateway and a stranger.

#![no_main]

use faircast_fuzz::rtp::{self, GATEWAY, STRANGER};
use faircast_fuzz::{Step, drain, steps};

faircast_fuzz::target!(
    rtp::streams().map(|stream| rtp::session(&stream)[1].clone()),
    check
);

fn check(script: &[u8]) {
    let ((_, mut client), mut now) = (rtp::ends(), 0.0);
    for Step { action, at, bytes } in steps(script) {
        now = at.as_secs_f64();
        let from = if action & 2 == 0 { GATEWAY } else { STRANGER };
        rtp::hear(&mut client, now, action & 1 == 1, from, bytes);
        drain(|| client.poll(now, |_| None));
        assert!(client.wake() > now, "the client would spin");
    }
    client.leave(now);
    client.stats(now);
}
