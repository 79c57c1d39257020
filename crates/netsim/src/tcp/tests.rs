use std::collections::VecDeque;

use super::*;

const SECONDS: u64 = 60;
const ONE_WAY: Duration = Duration::from_millis(20);
const CUBIC: Options = Options {
    congestion: Congestion::Cubic,
    pace: None,
    window_scale: 7,
    receiver_opens: false,
};
const BBR: Options = Options {
    congestion: Congestion::Bbr,
    ..CUBIC
};

struct Transfer {
    /// Segments a second.
    rate: f64,
    mean_queue: f64,
    milliseconds: u64,
}

/// Over a path that carries 1,000 segments a second and queues 100. `tamper` may change or lose any.
fn transfer(
    options: Options,
    bytes: u64,
    mut tamper: impl FnMut(Duration, &mut Segment) -> bool,
) -> Transfer {
    let mut connection = Connection::open(Duration::ZERO, options);
    connection.write(bytes);
    let (mut queue, mut wire) = (VecDeque::new(), VecDeque::new());
    let (mut milliseconds, mut queued) = (0, 0);
    while milliseconds < 1000 * SECONDS && connection.read() < bytes {
        let now = Duration::from_millis(milliseconds);
        wire.extend(queue.pop_front().map(|segment| (now + ONE_WAY, segment)));
        loop {
            while let Some(burst) = connection.poll(now) {
                connection.offered(now, &burst, true);
                for mut segment in burst.split() {
                    match (tamper(now, &mut segment), segment) {
                        (true, Segment::Data(_)) if queue.len() < 100 => queue.push_back(segment),
                        (false, _) | (_, Segment::Data(_)) => {}
                        _ => wire.push_back((now + ONE_WAY, segment)),
                    }
                }
            }
            match wire.pop_front_if(|(due, _)| *due <= now) {
                Some((_, segment)) => connection.receive(now, segment),
                None => break,
            }
        }
        assert!(connection.deadline().is_none_or(|due| due > now));
        (milliseconds, queued) = (milliseconds + 1, queued + queue.len());
    }
    Transfer {
        rate: connection.read() as f64 / f64::from(MSS) / SECONDS as f64,
        mean_queue: queued as f64 / milliseconds as f64,
        milliseconds,
    }
}

fn rate(options: Options, tamper: impl FnMut(Duration, &mut Segment) -> bool) -> f64 {
    transfer(options, 1 << 40, tamper).rate
}

#[test]
fn cubic_fills_the_queue_and_bbr_only_the_path() {
    let [cubic, bbr] = [CUBIC, BBR].map(|options| transfer(options, 1 << 40, |_, _| true));
    assert!(cubic.rate > 980.0 && bbr.rate > 930.0, "{}", bbr.rate);
    assert!(cubic.mean_queue > 60.0, "{}", cubic.mean_queue);
    assert!(bbr.mean_queue < 30.0, "{}", bbr.mean_queue);
}

#[test]
fn a_paced_socket_keeps_its_rate() {
    let pace = Some(250.0 * f64::from(MSS));
    let paced = rate(Options { pace, ..CUBIC }, |_, _| true);
    assert!((245.0..251.0).contains(&paced), "{paced}");
}

#[test]
fn random_loss_slows_cubic_as_the_square_root_law_says_and_bbr_hardly() {
    // 1.22 / (RTT * sqrt(p)) is 298 segments a second.
    let mut rng = fastrand::Rng::with_seed(1);
    let [cubic, bbr] = [CUBIC, BBR].map(|options| rate(options, |_, _| rng.f64() > 0.01));
    assert!((220.0..380.0).contains(&cubic), "{cubic}");
    assert!(bbr > 850.0, "{bbr}");
}

#[test]
fn it_comes_back_after_an_outage() {
    for options in [CUBIC, BBR] {
        let rate = rate(options, |now, _| !(10..20).contains(&now.as_secs()));
        assert!((600.0..830.0).contains(&rate), "{rate}");
    }
}

#[test]
fn a_lost_syn_costs_a_second_and_a_lost_tail_less_than_a_timeout() {
    let page = |lost: usize| {
        let options = Options {
            receiver_opens: true,
            ..CUBIC
        };
        let mut count = 0;
        let tamper = |_, segment: &mut Segment| {
            count += usize::from(!matches!(segment, Segment::Ack(_)));
            count != lost || matches!(segment, Segment::Ack(_))
        };
        transfer(options, 8 * u64::from(MSS), tamper).milliseconds
    };
    // Three packets of handshake, and then the data: two round trips.
    let whole = page(0);
    assert!((85..95).contains(&whole), "{whole}");
    assert_eq!(page(1), whole + 1000);
    assert!(
        (whole + 80..whole + 320).contains(&page(11)),
        "{}",
        page(11)
    );
}

#[test]
fn what_the_host_refuses_is_sent_later_and_never_lost() {
    let mut sender = Sender::new(CUBIC);
    sender.start(ONE_WAY, ONE_WAY);
    sender.write(100);
    let first = sender.poll(ONE_WAY).unwrap();
    sender.refused(ONE_WAY);
    assert!(sender.poll(ONE_WAY).is_none());
    let again = sender.poll(sender.deadline().unwrap()).unwrap();
    assert_eq!((again.seq, again.len), (first.seq, first.len));
}
