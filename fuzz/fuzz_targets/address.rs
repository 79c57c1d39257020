//! Addresses, groups and rates, as people write them in flags and files.

#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use clap::Parser;
use faircast::agent::config::Group;
use faircast::multicast::is_routed_group;
use faircast::tool::Command;
use faircast::transport::Algorithm;
use faircast::transport::machine::{HostPort, UdpUrl};

const SEEDS: [&str; 6] = [
    "udp://[::1]:5",
    "udp://localhost:5",
    "node7:70",
    "ff15::1",
    "2.5M",
    "tfrc",
];

faircast_fuzz::target!(SEEDS, check);

fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    round_trip::<UdpUrl>(&text);
    round_trip::<HostPort>(&text);
    round_trip::<Algorithm>(&text);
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
