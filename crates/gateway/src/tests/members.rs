//! Who is sent a stream, and who can change that.

use faircast_base::Key;

use super::streams::{decodable, gop, play};
use super::*;
use crate::reception::Reception;
use crate::trust::Identity;
use crate::wire::{Block, Greeting};

/// A bench with a steady 400 kbit/s.
struct Live(Bench, Stream);

impl Live {
    fn new(settings: Settings) -> Self {
        Self(Bench::new(settings), Stream::new(1))
    }

    fn with_client() -> Self {
        let mut live = Self::new(Settings::default());
        live.join(home(), None);
        live.run(2.0);
        live
    }

    fn join(&mut self, address: SocketAddr, key: Option<&Key>) {
        let seed = [self.0.now as u8 + 2; 32];
        self.0.client = Some((address, Client::new(Some(at(2, 5005)), key, seed)));
    }

    /// Returns where RTP went in the last half second.
    fn run(&mut self, seconds: f64) -> Vec<SocketAddr> {
        let Self(bench, stream) = self;
        for _ in 0..(seconds / 0.02) as u32 {
            stream.timestamp = stream.timestamp.wrapping_add(1800);
            bench.feed(&[stream.packet(&[0xff; 960], true)]);
            bench.run(0.02);
        }
        let recent = bench
            .sent
            .iter()
            .filter(|(time, _)| *time > bench.now - 0.5);
        let rtp = recent.filter(|(_, transmit)| transmit.channel == Channel::Rtp);
        let mut places: Vec<_> = rtp.map(|(_, transmit)| transmit.to).collect();
        places.sort();
        places.dedup();
        places
    }

    fn report(&mut self, from: SocketAddr, datagram: &[u8]) {
        (self.0.gateway).on_rtcp(self.0.now, control_address(from), datagram);
    }

    /// The next report of the client at [`home`], which the gateway does not get.
    fn intercept(&mut self) -> Vec<u8> {
        let (_, client) = self.0.client.as_mut().unwrap();
        let source = |_| Some(control_address(home()));
        client.poll(client.wake(), source).unwrap().1
    }

    /// Bits of reports over bits of RTP.
    fn share(&mut self, seconds: f64) -> f64 {
        self.0.reports.clear();
        self.run(seconds);
        self.0.reports.iter().map(|(_, r)| bits(r)).sum::<f64>() / seconds / 400e3
    }
}

#[test]
fn reports_speed_up_after_an_event_and_decay_within_five_percent() {
    let mut live = Live::with_client();
    live.run(30.0);
    let calm = live.share(10.0);
    (live.0.gateway).set_receivers(live.0.now, &[home(), at(8, 6000)]);
    live.run(0.5);
    let shares = [2.0, 5.0, 10.0].map(|seconds| live.share(seconds));
    assert!((0.006..0.01).contains(&calm), "{calm}");
    assert!((0.025..0.042).contains(&shares[0]), "{shares:?}");
    assert!(shares.is_sorted_by(|a, b| *a > 1.2 * b), "{shares:?}");
}

#[test]
fn a_stream_follows_its_client_and_stops_with_it() {
    let mut live = Live::with_client();
    let away = at(9, 6000);
    live.0.client.as_mut().unwrap().0 = away;
    assert_eq!(live.run(1.5), [away]);
    assert!(live.0.gaps().is_empty());

    let (_, bye) = live.0.client.take().unwrap().1.leave(live.0.now).unwrap();
    live.report(away, &bye);
    assert_eq!(live.run(1.0), []);

    live.join(home(), None);
    assert_eq!(live.run(1.0), [home()]);
    // One that crashes is replaced, and one that stays away times out.
    live.join(home(), None);
    assert_eq!(live.run(15.0), [home()]);
    live.0.client = None;
    assert_eq!(live.run(11.0), []);
    assert_eq!(live.0.stats().receivers[0].state, "silent");
}

#[test]
fn no_copy_or_forgery_moves_or_ends_a_stream() {
    let mut live = Live::with_client();
    let elsewhere = at(66, 6000);
    let genuine = live.0.reports.clone();
    let mut forged = Report::parse(&genuine.last().unwrap().1).unwrap();
    let gateway_key = live.0.rtcp(home()).find_map(|r| r.offer).unwrap().key;
    let (identity, _) = Identity::new([66; 32], None);
    let secret = identity.agree(&gateway_key);
    forged.bye = true;
    for from in [elsewhere, home()] {
        let before = live.0.stats().rejected_reports;
        genuine
            .iter()
            .skip(1)
            .for_each(|(_, copy)| live.report(from, copy));
        live.report(from, &forged.encode(None));
        live.report(from, &forged.encode(Some((u32::MAX, &secret))));
        let rejected = live.0.stats().rejected_reports - before;
        assert_eq!(rejected as usize, genuine.len() + 1);
        assert_eq!(live.run(1.0), [home()]);
    }

    // A fresh report that gets there first earns a cookie, which only the client could use.
    let fresh = live.intercept();
    live.report(elsewhere, &fresh);
    live.run(2.0);
    let offer = live.0.rtcp(elsewhere).find(|r| r.offer.is_some()).unwrap();
    (forged.bye, forged.proof) = (
        false,
        offer.offer.map(|offer| Greeting {
            key: identity.public,
            ..offer
        }),
    );
    live.report(elsewhere, &forged.encode(Some((u32::MAX, &secret))));
    let (_, client) = live.0.client.as_mut().unwrap();
    client.on_rtcp(live.0.now, at(2, 5005), &offer.encode(None));
    // It does, but says where it is.
    let sealed = live.intercept();
    assert_eq!(
        Report::parse(&sealed).unwrap().proof.unwrap().cookie,
        offer.offer.unwrap().cookie
    );
    live.report(elsewhere, &sealed);
    assert_eq!(live.run(0.5), [home()]);
    assert_eq!(live.0.stats().receivers[0].moves, 0);
}

#[test]
fn a_list_that_catches_up_with_a_client_does_not_disturb_it() {
    let mut live = Live::with_client();
    let away = at(9, 6000);
    live.0.client.as_mut().unwrap().0 = away;
    live.run(1.5);
    live.0.gateway.set_receivers(live.0.now, &[away]);
    assert_eq!(live.0.stats().receivers[0].feedback, "grca");
    assert_eq!(live.run(1.0), [away]);
    assert!(live.0.gaps().is_empty());
}

#[test]
fn a_client_times_out_even_where_plain_receivers_never_do() {
    let mut live = Live::new(Settings {
        timeout: None,
        ..Settings::default()
    });
    live.join(home(), None);
    live.run(2.0);
    live.0.client = None;
    assert_eq!(live.run(11.0), []);
}

#[test]
fn guests_need_a_place_and_the_key() {
    let (key, wrong) = (Key::new(&[1; 16]).unwrap(), Key::new(&[2; 16]).unwrap());
    let guest = at(9, 6000);
    for (guests, own, admitted) in [(0, &key, false), (1, &wrong, false), (1, &key, true)] {
        let mut live = Live::new(Settings {
            guests,
            key: Some(key.clone()),
            ..Settings::default()
        });
        live.join(guest, Some(own));
        assert_eq!(live.run(2.0).contains(&guest), admitted);
        live.0.client = None;
        live.run(11.0);
        assert_eq!(live.0.stats().receivers.len(), 1);
    }
}

#[test]
fn plain_receivers_on_one_host_are_told_apart_slowed_and_never_moved() {
    let mut live = Live::new(Settings::default());
    live.0.gateway.set_receivers(0.0, &[home(), at(7, 6002)]);
    live.run(3.0);
    let last = live.0.sent.iter().rfind(|(_, t)| t.to == home()).unwrap();
    let highest = RtpPacket::parse(&last.1.bytes).unwrap().sequence_number();
    let told = live.0.rtcp(home()).last().unwrap().sender.unwrap();
    let report = Report {
        ssrc: 5,
        blocks: vec![Block {
            ssrc: 1,
            fraction_lost: 128,
            lost: 75,
            highest: highest.into(),
            jitter: 0,
            last_sr: crate::wire::middle(told.ntp),
            since_sr: 0,
        }],
        cname: "player".into(),
        ..Report::default()
    };
    live.report(at(66, 6000), &report.encode(None));
    assert_eq!(live.0.stats().rejected_reports, 1);
    live.report(at(7, 41234), &report.encode(None));
    let [first, second] = &live.0.stats().receivers[..] else {
        panic!("two are listed");
    };
    assert!((135_000..165_000).contains(&first.allowed_bps), "{first:?}");
    assert_eq!([&first.feedback, &second.feedback], ["plain", "none"]);
    assert_eq!(live.run(23.5), [home(), at(7, 6002)]);
    assert_eq!(live.run(3.0), [at(7, 6002)]);
    live.report(at(7, 41234), &report.encode(None));
    assert_eq!(live.run(1.0).len(), 2);
}

/// Plays 2 Mbit/s for so many seconds, and returns the share of it that was sent meanwhile. A `player`
/// at [`home`] sends a standard report every five seconds.
fn film(live: &mut Live, seconds: u8, mut player: Option<&mut Reception>) -> f64 {
    let (mut offered, mut sent) = (0, 0);
    for frame in 0..25 * u32::from(seconds) {
        let number = (frame % 25) as u8;
        let packets = live.1.frame(number, &gop(number, false).repeat(8));
        live.0.sent.clear();
        live.0.feed(&packets);
        live.0.run(FRAME);
        (offered, sent) = (offered + packets.len(), sent + live.0.rtp().count());
        if let Some(player) = &mut player {
            (live.0.rtp()).for_each(|rtp| player.on_packet(live.0.now, &rtp, &[]));
            if frame % 125 == 124 {
                let report = Report {
                    blocks: vec![player.block(live.0.now)],
                    ..Report::default()
                };
                live.report(home(), &report.encode(None));
            }
        }
    }
    sent as f64 / offered as f64
}

#[test]
fn the_outage_of_a_restart_or_a_move_is_not_taken_for_congestion() {
    for (has_client, restarts) in [(true, true), (false, true), (true, false)] {
        let mut live = Live::new(Settings::default());
        let first = live.1.packet(&[], false);
        let mut plain = Reception::new(0.0, &RtpPacket::parse(&first).unwrap());
        let mut player = (!has_client).then_some(&mut plain);
        if has_client {
            live.join(home(), None);
        }
        film(&mut live, 10, player.as_deref_mut());

        let client = live.0.client.take();
        film(&mut live, 1, None);
        live.0.client = client;
        if restarts {
            live.0.gateway = Gateway::new(Settings::default(), [9; 32]);
            live.0.gateway.set_receivers(live.0.now, &[home()]);
        } else {
            live.0.client.as_mut().unwrap().0 = at(9, 6000);
        }
        film(&mut live, 5, player.as_deref_mut());
        let share = film(&mut live, 10, player);
        let stats = &live.0.stats().receivers[0];
        assert!(share > 0.98 && stats.reports > 0, "{share} {stats:?}");
        assert!(stats.allowed_bps > 2_500_000, "{stats:?}");
    }
}

#[test]
fn a_player_that_never_reports_keeps_its_stream_unless_a_timeout_is_asked_for() {
    for (mute_timeout, share) in [(None, 1.0), (Some(25.0), 0.0)] {
        let mut live = Live::new(Settings {
            mute_timeout,
            ..Settings::default()
        });
        film(&mut live, 30, None);
        assert_eq!(film(&mut live, 5, None), share);
    }
}

#[test]
fn a_player_that_never_reports_gets_what_the_first_hop_carries() {
    let mut bench = Bench::new(Settings::default());
    bench.hop_bps = 150e3;
    play(&mut bench, &mut Stream::new(1), 0..250, false);
    let (kbps, queue) = (8 * bench.rtp().count() / 10, bench.hop_free - bench.now);
    assert!(
        kbps >= 145 && queue * bench.hop_bps < 13.0 * 8e3,
        "{kbps} {queue}"
    );
    bench.run(8.0);
    assert!(decodable(&bench, false).len() < 200 && bench.gaps().is_empty());
}

#[test]
fn a_closed_port_is_only_probed_until_a_player_opens_it() {
    let mut live = Live::new(Settings::default());
    live.0.refuses = true;
    film(&mut live, 26, None);
    let share = film(&mut live, 10, None);
    assert!(share > 0.0 && share < 0.01, "{share}");
    live.0.refuses = false;
    film(&mut live, 2, None);
    assert_eq!(film(&mut live, 2, None), 1.0);
}
