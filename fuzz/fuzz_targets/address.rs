//! Addresses, groups and rates, as people write them in flags and files, and programs in questions
//! for advice.

#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use clap::Parser;
use faircast::config::Group;
use faircast::tool::Command;
use faircast::transport::Algorithm;
use faircast_mesh::odmrp::is_routed_group;
use faircast_mesh::operator::Selector;
use faircast_net::advice::{Ends, MAX_LEN};
use faircast_net::{HostPort, UdpUrl};

const SEEDS: [&str; 7] = [
    "udp://[::1]:5",
    "udp://localhost:5",
    "node7:70",
    "ff15::1",
    "2.5M",
    "tfrc",
    "0.0.0.0:4000 [::ffff:10.0.0.2]:5004",
];

faircast_fuzz::target!(SEEDS, check);

fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    round_trip::<UdpUrl>(&text);
    round_trip::<HostPort>(&text);
    round_trip::<Algorithm>(&text);
    round_trip::<Selector>(&text);
    if let Some(ends) = Ends::parse(input) {
        assert_eq!(Ends::parse(ends.to_string().as_bytes()), Some(ends));
        assert!(ends.answer(Some(u64::MAX)).len() <= MAX_LEN);
    }
    if let Ok(Group(group)) = text.parse() {
        assert!(is_routed_group(group));
    }
    for flag in ["--max-bps", "--listen"] {
        let _ = Command::try_parse_from(["faircast", "perf", flag, &text]);
    }
}

fn round_trip<T: FromStr + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        assert_eq!(value.to_string().parse().ok(), Some(value));
    }
}
