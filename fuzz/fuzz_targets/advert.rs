//! Join queries and replies.

#![no_main]

use faircast_common::report::Record;
use faircast_mesh::odmrp::advert::{Advert, MAX_HOPS};
use faircast_mesh::odmrp::is_routed_group;

const REPLY: &[u8] = b"\x04\x0a\x07\x01\x02\xde\xad\xbe\xef\x09\x41\x82\x01\xef\x4d\0\x01abcd";

faircast_fuzz::target!([REPLY], check);

fn check(input: &[u8]) -> Option<()> {
    let (&kind, body) = input.split_first()?;
    let advert = Advert::decode(Record { kind, body })?;
    assert!(is_routed_group(advert.tree.group) && advert.path().len() <= MAX_HOPS);
    let (kind, body) = advert.encode();
    assert_eq!(Advert::decode(Record { kind, body: &body }), Some(advert));
    Some(())
}
