//! The kernel's tables of joined groups, `/proc/net/igmp` and `igmp6`.

#![no_main]

use faircast::multicast::membership::host::{igmp, igmp6};

const V4: &str = "2\twlan0 :     1      V3\n\t\t\t\t030201EF     2 0:00000000\t\t0\n";
const V6: &str = "3    wlan0           ff050000000000000000000000010003     1 00000004 0\n";

faircast_fuzz::target!([V4, V6], check);

fn check(input: &[u8]) {
    let table = String::from_utf8_lossy(input);
    assert!(igmp(&table).all(|((group, _), _)| group.is_ipv4()));
    assert!(igmp6(&table).all(|((group, _), _)| group.is_ipv6()));
}
