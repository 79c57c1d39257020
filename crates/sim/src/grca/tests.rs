//! Bounds on the gateway's figures, from shorter runs than the studies make.

use super::*;

#[test]
fn the_papers_sessions_share_and_fill_the_link() {
    for (_, radio) in RADIOS {
        let tally = Scene::paper(Law::Guarded, radio, false, 100.0).run(0..1);
        let figures = [
            tally.cov(),
            tally.utilisation(),
            tally.overflow(),
            tally.rtcp_peak,
        ];
        let [cov, used, overflow, rtcp] = figures;
        assert!(
            cov < 0.1 && used > 0.92 && overflow < 0.01 && rtcp < 0.05,
            "{figures:?}"
        );
    }
}

#[test]
fn tcp_gets_about_as_much() {
    let tally = Scene::paper(Law::Guarded, RADIOS[0].1, true, 100.0).run(0..1);
    let ratio = tally.rtp_over_tcp();
    assert!((0.7..1.25).contains(&ratio), "{ratio}");
}

#[test]
fn aggregates_blind_the_printed_law_but_not_the_gateway() {
    let [printed, own] = LAWS.map(|(_, law)| {
        let mut scene = Scene::video(4e6, 4, 50, 2);
        (scene.law, scene.batch, scene.seconds) = (law, Some(0.01), 40.0);
        // One run's C.O.V. is anywhere from 0.04 to 0.11.
        scene.run(0..4)
    });
    assert!(printed.overflow() > 0.2 && own.overflow() < 0.01);
    let (used, cov) = (own.utilisation(), own.cov());
    assert!(used > 0.9 && cov < 0.1, "{used} and {cov}");
}
