//! batman-adv's broadcasts. Each router sends one three times, and hears it from every neighbour,
//! but it is counted and decided once.

use faircast_common::dedup::{self, MEMORY, Sighting};
use faircast_common::stage::Stage;
use faircast_common::tuple::mix;

use crate::frame::{Action, Frame, Skb};
use crate::maps;
use crate::packet::Packet;
use crate::table;

/// Has the first copy go on to the other stages. batman-adv discards later arrivals by itself.
#[inline(always)]
pub fn sift(frame: Skb, packet: &Packet) -> Action {
    let key = match packet.way.is_out() {
        true => departure(packet),
        false => packet.carrier,
    };
    let now = dedup::clock(maps::coarse_nanos());
    let first = maps::seen(key).and_then(|set| set.get(key));
    match first.filter(|first| now.wrapping_sub(first.time) < MEMORY) {
        None => {
            // This router's own comes back from its neighbours too.
            note(packet.carrier, 1);
            packet.to(frame, Stage::Find)
        }
        Some(first) if packet.way.is_out() && first.ttl == 0 => Skb::DROP,
        Some(_) if packet.way.is_out() => Skb::PASS,
        Some(_) => {
            table::count_duplicate(packet.key);
            Skb::PASS
        }
    }
}

/// For the copies that follow it out of the same interface.
#[inline(always)]
pub fn remember_fate(packet: &Packet) {
    note(departure(packet), (!packet.has(Packet::DROPPED)).into());
}

#[inline(always)]
fn departure(packet: &Packet) -> u64 {
    mix(packet.carrier, packet.ifindex.into())
}

/// A `ttl` of 0 says that it went no further.
#[inline(always)]
fn note(key: u64, ttl: u16) {
    let sighting = Sighting {
        time: dedup::clock(maps::coarse_nanos()),
        from: [0; 3],
        ttl,
    };
    if let Some(set) = maps::seen(key) {
        set.put(key, &sighting);
    }
}
