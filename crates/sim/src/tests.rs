//! Scenario files, from text to outcome.

use fastrand::Rng;

use super::file::parse;
use super::link::Link;
use super::outcome::Outcome;
use super::world::run;

const LINK: &str = "[link]\nrate_bps = 1e6\ndelay_ms = 20\nqueue_packets = 20";

fn outcome(controller: &str, top: &str, link: &str) -> Outcome {
    let text = format!("controllers = ['{controller}']\nduration_s = 40\n{top}\n{LINK}\n{link}");
    let comparison = parse("", &text, 0).unwrap();
    run(&comparison.scenario, &comparison.contenders[0], 0..1)
}

#[test]
fn each_kind_of_loss_comes_at_its_rate() {
    for (link, expected) in [
        ("loss = 0.05", 0.05),
        ("byte_loss = 0.0001", 1.0 - 0.9999_f64.powi(500)),
        (
            "gilbert = { good_s = 0.03, bad_s = 0.01, loss = 0.2 }",
            0.05,
        ),
        (
            "loss = 0.05\nbyte_loss = 0.0001",
            1.0 - 0.95 * 0.9999_f64.powi(500),
        ),
    ] {
        let loss = outcome("omni", "packet_bytes = 500", link).channel_loss();
        assert!((loss / expected - 1.0).abs() < 0.2, "{link}: {loss}");
    }
}

#[test]
fn outages_and_cross_traffic_come_when_the_file_says() {
    let link = "outages = [{ at_s = 5, for_s = 2 }]\n[[cross]]\nrate_bps = 6e5\nat_s = 30";
    let bytes = outcome("adtfrc", "", link).trace.streams;
    let bps = |seconds: &[u64]| 8 * seconds.iter().sum::<u64>() / seconds.len() as u64;
    assert_eq!(bytes[6], 0);
    assert!(bps(&bytes[20..30]) > 900_000, "{bytes:?}");
    assert!((200_000..550_000).contains(&bps(&bytes[33..])), "{bytes:?}");
}

#[test]
fn a_later_packet_overtakes_a_reordered_one() {
    let text = format!("{LINK}\nreordering = [{{ at_s = 1, for_s = 0.1 }}]\nreordering_ms = 300");
    let spec = parse("", &text, 0).unwrap().scenario.shared;
    let mut link = Link::new(spec, &mut Rng::with_seed(0));
    let arrivals = [0.9, 1.0, 1.1].map(|time| link.forward(time, 125).unwrap());
    assert_eq!(
        arrivals.map(|time| (time * 1e3).round()),
        [921.0, 1321.0, 1121.0]
    );
}

#[test]
fn losses_are_judged_on_every_connection_of_multfrc() {
    let outcome = outcome("multfrc", "packet_bytes = 200", "loss = 0.1");
    let lost = outcome.corrupted + outcome.overflowed;
    assert!(outcome.connections() > 2.0);
    assert!(outcome.score.losses as f64 > 0.98 * lost as f64);
}

#[test]
fn omni_misses_no_congestion_and_tfrc_blames_it_for_everything() {
    let [omni, tfrc] =
        ["omni", "tfrc"].map(|name| outcome(name, "packet_bytes = 500", "loss = 0.05"));
    assert!(omni.score.congestion > 0 && omni.score.missed == 0 && omni.accuracy() > 0.95);
    assert_eq!(
        tfrc.score.false_alarms,
        tfrc.score.losses - tfrc.score.congestion
    );
    assert!(omni.throughput() > 1.3 * tfrc.throughput());
}

#[test]
fn reno_fills_a_link_alone_and_shares_it_with_tfrc() {
    let alone = outcome("tfrc", "reno_flows = 1\nwarmup_s = 10\nvideo_bps = 1e4", "");
    assert!(alone.tcp_throughput() > 0.95e6);
    let shared = outcome("tfrc", "reno_flows = 1\nwarmup_s = 10", "");
    let (tfrc, reno) = (shared.throughput(), shared.tcp_throughput());
    assert!(tfrc.min(reno) > 0.2e6, "{tfrc} {reno}");
    assert!((0.95e6..1.01e6).contains(&(tfrc + reno)), "{tfrc} {reno}");
}

#[test]
fn reno_follows_the_square_root_law() {
    let text = "reno_flows = 1\nvideo_bps = 1e4\n\
        [link]\nrate_bps = 1e8\ndelay_ms = 50\nqueue_packets = 1000\nloss = 0.01";
    let comparison = parse("", text, 0).unwrap();
    let reno = run(&comparison.scenario, &comparison.contenders[0], 0..1).tcp_throughput();
    let law = 1420.0 * 8.0 / 0.1 * (1.5_f64 / 0.01).sqrt();
    assert!((0.7..1.2).contains(&(reno / law)), "{reno} {law}");
}

#[test]
fn a_mistake_is_one_line_that_names_it() {
    for (top, link, expected) in [
        ("", "los = 0.1", "line 6: unknown field `los`"),
        ("", "loss = 5", "link: loss = 5 is out of range: use 0 to 1"),
        ("", "loss = nan", "link: loss = NaN is out of range"),
        (
            "",
            "outages = [{ for_s = 1 }]",
            "link: outages: give either",
        ),
        ("", "[[cross]]\nrate_bps = 0", "cross: rate_bps = 0"),
        ("controllers = ['bbr']", "", "no algorithm is called `bbr`"),
        ("warmup_s = 120", "", "warmup_s = 120 is out of range"),
        ("flows = 20", "", "need a duration_s above 190"),
    ] {
        let error = parse("", &format!("{top}\n{LINK}\n{link}"), 0)
            .err()
            .expect(expected);
        let message = format!("{error:#}");
        assert!(
            message.contains(expected) && !message.contains('\n'),
            "{message}"
        );
    }
}
