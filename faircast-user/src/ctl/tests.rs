//! Snapshots for the tests of every view, and the test that foreign text stays text in them.

use serde_json::{Value, from_str, from_value, json};

use super::views;
use crate::config::Config;
use crate::snapshot::{Flow, Flows, Neighbor, Neighbors, Status};

pub const HOSTILE: &str = "a\x1b]0;b\x07\u{9b}2J\u{202e}\nc";
pub const ESCAPED: &str = r"a\u{1b}]0;b\u{7}\u{9b}2J\u{202e}\nc";

/// Each snapshot has `text` wherever the daemon may put free text.
pub fn flow(port: u16, text: &str) -> Flow {
    let flow = json!({
        "protocol": "udp", "source": "10.0.0.1:5000", "destination": format!("239.1.1.1:{port}"),
        "dscp": 0, "class": text, "interface": text, "state": "ok", "rate_pps": 50,
        "rate_bps": 400_000, "loss": 0, "delay_ms": 3, "yielded": 0, "requested_by": text,
        "received": 9, "sent": 9, "dropped": 0, "dropped_by_layer": [0, 0, 0], "marked": 0,
        "duplicates": 0,
    });
    from_value(flow).unwrap()
}

pub fn neighbor(text: &str) -> Neighbor {
    let neighbor = json!({
        "interface": text, "address": "10.0.0.2", "mac": text, "mtu": 1500, "heard_s": 1,
        "asking": 0, "lambda": 0,
    });
    from_value(neighbor).unwrap()
}

pub fn status(text: &str) -> Status {
    let counters: Value = json!(crate::snapshot::Counters::default());
    let status = json!({
        "version": text, "uptime_s": 60, "mode": "enforce", "law": "level", "flow_count": 1,
        "max_flows": 100, "level": 0.25, "flows": [flow(1, text)], "streams": [],
        "interfaces": [{"name": text, "role": "mesh", "state": "up", "hooks": [text], "neighbors": 1}],
        "requests": [{"from": text, "own": false, "cause": text, "lambda": 0.25, "flow": text}],
        "groups": [{"group": "239.1.1.1", "roles": [text], "received": 1, "duplicates": 0}],
        "gateways": [{
            "name": text, "listen": text, "failure": text, "sources": [{"from": text, "format": text}],
            "receivers": [{"address": text, "state": text, "feedback": text}],
        }],
        "counters": counters,
    });
    from_value(status).unwrap()
}

#[test]
fn every_view_shows_hostile_text_as_its_escapes() {
    let all = |text| {
        let (flows, neighbors) = (vec![flow(1, text)], vec![neighbor(text)]);
        [
            views::status(&status(text)),
            views::flows(&Flows { flows, omitted: 0 }),
            views::neighbors(&Neighbors { neighbors }),
        ]
    };
    assert_eq!(all(HOSTILE), all(ESCAPED));
    assert!(all(HOSTILE).iter().all(|view| view.contains(ESCAPED)));
}

#[test]
fn enums_go_by_their_names_in_json() {
    let state = crate::transport::NetworkState::ChannelError;
    assert_eq!(super::table::name(state), "channel-error");
}

#[test]
fn status_shows_keys_failures_and_each_gateways_receivers() {
    let mut status = status("cam");
    assert!(!views::status(&status).contains("sealed"));
    (status.keys, status.counters.reports_unauthenticated) = (2, 3);
    let receiver = &mut status.gateways[0].receivers[0];
    (receiver.allowed_bps, receiver.rendition) = (640_000, Some(0xabc));
    let released: Value = from_str(include_str!("../../../tests/released/views.json")).unwrap();
    status.streams = from_value(released["status"]["streams"].clone()).unwrap();
    status.streams[0].failure = Some("it panicked".into());
    let shown = views::status(&status);
    for words in [
        "send-5000 has failed: it panicked",
        "2 mesh keys, and only",
        "3 unauthenticated",
        "Gateway cam",
        "cam has failed: cam",
        "00000abc  640 kbit/s",
    ] {
        assert!(shown.contains(words), "{shown}");
    }
}

#[test]
fn radios_get_a_table_with_dashes_for_what_the_driver_leaves_out() {
    let (mut status, mut neighbors) = (status("w0"), vec![neighbor("n")]);
    let shown = |status: &Status, neighbors: &[Neighbor]| {
        let neighbors = neighbors.to_vec();
        let text = views::status(status) + &views::neighbors(&Neighbors { neighbors });
        Vec::from_iter(text.split_whitespace()).join(" ")
    };
    assert!(!shown(&status, &neighbors).contains("QUEUE"));
    let queue = json!({"sent": 90, "dropped": 8, "marked": 2, "backlog": 5, "delay_ms": 31});
    let radio = json!({"frequency_mhz": 2412, "stations": 3, "taken_by_others": 0.4});
    let station = json!({"tx_bps": 65_000_000, "air_out_us": 170, "queue": queue});
    status.interfaces[0].radio = from_value(radio).unwrap();
    neighbors[0].radio = from_value(station).unwrap();
    let shown = shown(&status, &neighbors);
    for row in [
        "w0 2412 MHz - 3 40% - -",
        "n 65.00 Mbit/s - - 170 us 31 ms 90/8/2",
    ] {
        assert!(shown.contains(row), "{shown}");
    }
}

#[test]
fn check_lists_gateways_and_keeps_names_as_text() {
    let file = br#"
        interfaces = ["w\u202e"]
        gateway = [{ name = "cam", listen = "0.0.0.0:5004", to = ["a:6000", "10.0.0.7:6000"] }]
    "#;
    let shown = views::config(&Config::from_bytes(file).unwrap());
    assert!(shown.contains(r"interfaces w\u{202e},"), "{shown}");
    let gateway = "gateway cam on 0.0.0.0:5004: to a:6000 10.0.0.7:6000, guests 0";
    assert!(shown.contains(gateway), "{shown}");
}
