//! What the Wi-Fi drivers tell, for people. Without a radio there is no table.

use faircast_base::table::Table;
use faircast_base::text::bitrate;

use super::table::{millis, or_dash, percent};
use crate::snapshot::{Interface, Neighbor, Queue};

pub fn interfaces(interfaces: &[Interface]) -> Option<String> {
    let rows = interfaces.iter().filter_map(|interface| {
        let radio = interface.radio.as_ref()?;
        let [delay, packets] = queue(radio.multicast_queue);
        Some([
            interface.name.clone(),
            or_dash(radio.frequency_mhz.map(|mhz| format!("{mhz} MHz"))),
            or_dash(radio.width_mhz.map(|mhz| format!("{mhz} MHz"))),
            radio.stations.to_string(),
            or_dash(radio.taken_by_others.map(percent)),
            delay,
            packets,
        ])
    });
    let headings = "RADIO | >CENTRE | >WIDTH | >STATIONS | >OTHERS TAKE | >MULTICAST QUEUE | >SENT/DROPPED/MARKED";
    table(headings, rows)
}

pub fn stations(neighbors: &[Neighbor]) -> Option<String> {
    let rows = neighbors.iter().filter_map(|neighbor| {
        let station = neighbor.radio.as_ref()?;
        let [delay, packets] = queue(station.queue);
        Some([
            neighbor.mac.clone(),
            or_dash(station.tx_bps.map(bitrate)),
            or_dash(station.rx_bps.map(bitrate)),
            or_dash(station.retries.map(percent)),
            or_dash(station.air_out_us.map(|micros| format!("{micros:.0} us"))),
            delay,
            packets,
        ])
    });
    let headings =
        "STATION | >RATE OUT | >RATE IN | >RETRIES | >AIR PER KB | >QUEUE | >SENT/DROPPED/MARKED";
    table(headings, rows)
}

fn queue(queue: Option<Queue>) -> [String; 2] {
    [
        or_dash(queue.map(|q| millis(q.delay_ms))),
        or_dash(queue.map(|q| format!("{}/{}/{}", q.sent, q.dropped, q.marked))),
    ]
}

fn table(headings: &str, rows: impl Iterator<Item = [String; 7]>) -> Option<String> {
    let (mut table, mut rows) = (Table::new(headings), rows.peekable());
    rows.peek()?;
    rows.for_each(|row| table.push(row));
    Some(table.plain())
}
