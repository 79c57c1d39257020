//! What FairCast reads from nl80211, against what `iw` does.

use anyhow::{Context, Result};
use faircast::plane::nl80211::Nl80211;
use faircast_tests::line::sh;
use faircast_tests::packet::Family;
use faircast_tests::traffic::Udp;
use nix::net::if_::if_nametoindex;

use super::air::{Air, MESH};

#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn readings_agree_with_iw() -> Result<()> {
    let air = Air::new(2, MESH)?;
    let flow = Udp::open(air.route("radio", 0)?, Family::V4)?;
    (0..200).try_for_each(|_| flow.deliver(1000))?;
    let node = &air.nodes[0];
    let read = |name: &str| node.enter(|| Ok(Nl80211::open()?.read(if_nametoindex(name)?)?));
    assert!(read("lo").is_err());

    let readings = read("radio")?;
    let dump = sh(
        node,
        "iw dev radio station dump -v; iw dev radio info; iw dev radio survey dump",
    )?;
    println!("{readings:?}\n{dump}");
    let of_iw = |label: &str| -> Result<f64> {
        let rest = dump.split_once(label).context(label.to_owned())?.1;
        Ok(rest.split_whitespace().next().unwrap_or_default().parse()?)
    };
    let channel = readings.channel.context("no channel")?;
    assert_eq!((channel.frequency_mhz, channel.width_mhz), (2412, 20));
    let [(mac, station)] = Vec::from_iter(&readings.stations)[..] else {
        panic!("there is one station in range");
    };
    assert!(dump.contains(&mac.map(|byte| format!("{byte:02x}")).join(":")));
    // A few frames may go between the two readings.
    for (ours, label, unit) in [
        (station.packets, "tx packets:", 1.0),
        (station.bytes, "tx bytes:", 1.0),
        (station.retries, "tx retries:", 1.0),
        (station.tx_bps, "tx bitrate:", 1e6),
        (station.rx_bps, "rx bitrate:", 1e6),
    ] {
        let (ours, theirs) = (ours.context(label)? as f64, of_iw(label)? * unit);
        assert!((ours - theirs).abs() <= 0.05 * theirs, "{label} {ours}");
    }
    assert!(station.packets >= Some(200));
    // The driver has these queues only in later kernels.
    assert_eq!(readings.multicast.is_some(), dump.contains("multicast TXQ"));
    assert_eq!(station.queue.is_some(), readings.multicast.is_some());
    assert!(
        station
            .queue
            .is_none_or(|queue| queue.sent >= 200 && queue.backlog == 0)
    );
    Ok(())
}
