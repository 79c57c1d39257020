//! Netlink answers, and the links, filters, firewall rules and radios in them.

#![no_main]

use std::time::Duration;

use faircast::ctl::doctor::gather::firewall::{Chain, Rule};
use faircast::ctl::doctor::gather::links::Link;
use faircast::plane::clsact::Filter;
use faircast::plane::netlink::{self, attribute};
use faircast::plane::nl80211;
use faircast_mesh::{Interface, Law, Mode, Router};

faircast_fuzz::target!(seeds(), check);

fn seeds() -> [Vec<u8>; 5] {
    let (text, word) = (
        |kind, text| attribute(kind, text),
        |kind| attribute(kind, &[0, 0, 0, 1]),
    );
    let nest = |kind, parts: &[Vec<u8>]| attribute(kind, &parts.concat());
    let expression = |name, data| nest(1, &[attribute(1, name), attribute(2, data)]);
    let port = [attribute(2, &[0; 4]), nest(3, &[attribute(1, b"\x1a\x8d")])].concat();
    let verdict = nest(2, &[nest(2, &[word(1)])]);
    let link = [
        text(3, &b"w0\0"[..]),
        word(4),
        nest(18, &[text(1, b"vlan\0")]),
        nest(43, &[word(6)]),
    ];
    let filter = [text(1, b"bpf\0"), nest(2, &[text(7, b"name\0"), word(11)])];
    let chain = [
        text(1, b"t\0"),
        text(3, b"c\0"),
        nest(4, &[word(1)]),
        word(5),
    ];
    let expressions = [
        expression(&b"cmp\0"[..], &port[..]),
        expression(b"immediate\0", &verdict),
    ];
    let rule = [text(1, b"t\0"), text(2, b"c\0"), nest(4, &expressions)];
    let queue = [word(2), word(4), word(5), word(10)];
    let station = [
        nest(8, &[word(5)]),
        word(10),
        word(11),
        word(24),
        nest(31, &[nest(1, &[nest(6, &queue)])]),
        word(39),
    ];
    let radio = [
        attribute(6, &[2; 6]),
        nest(21, &station),
        nest(84, &[word(3), word(4), word(5), word(8)]),
        attribute(159, &1_u32.to_ne_bytes()),
        word(160),
        nest(265, &queue),
    ];
    let all = [
        (16, &link[..]),
        (20, &filter),
        (4, &chain),
        (4, &rule),
        (4, &radio),
    ];
    all.map(|(header, attributes)| {
        let rest = [vec![1; 12 + header], attributes.concat()].concat();
        [&(4 + rest.len() as u32).to_ne_bytes()[..], &rest].concat()
    })
}

fn check(datagram: &[u8]) {
    let mut messages = Vec::new();
    let _ = netlink::collect(datagram, &mut messages);
    let mut router = Router::new(Duration::ZERO, Law::Level, Mode::Enforce, 1);
    let (mac, mtu, address) = ([4; 6], 1500, None);
    router.set_port(Duration::ZERO, 0, Some(Interface { mac, mtu, address }));
    for (message, second) in messages.iter().zip(1..) {
        let alone = std::slice::from_ref(message);
        let readings = nl80211::readings(message, alone, alone);
        router.set_readings(Duration::from_secs(second), 0, readings);
        let cost = router.radios().cost_to(0, Some([2; 6]));
        assert!(cost.is_none_or(|cost| cost.0.is_finite() && cost.0 > 0.0));
        Link::parse(message);
        Filter::parse(message);
        Chain::parse(message);
        Rule::parse(message);
        for (kind, value) in netlink::attributes(message) {
            assert_eq!(netlink::find(&attribute(kind, value), kind), Some(value));
        }
    }
}
