//! Asks a Wi-Fi driver what it knows. The numbers are those of `linux/nl80211.h`.

use std::io;

use faircast_mesh::radio::{Channel, QueueCounters, Readings, Station, Survey};

use super::netlink::{Netlink, attribute, attributes, find, nested, word};

const GET_INTERFACE: u8 = 5;
const GET_STATION: u8 = 17;
const GET_SURVEY: u8 = 50;

const IFINDEX: u16 = 3;
const MAC: u16 = 6;
const STA_INFO: u16 = 21;
const SURVEY_INFO: u16 = 84;
const CHANNEL_WIDTH: u16 = 159;
const CENTER_FREQ1: u16 = 160;
const TXQ_STATS: u16 = 265;

/// Generic netlink's own header, before the attributes.
const HEADER: usize = 4;

pub struct Nl80211 {
    socket: Netlink,
    family: u16,
}

impl Nl80211 {
    /// Fails on a kernel that has no Wi-Fi.
    pub fn open() -> io::Result<Self> {
        let socket = Netlink::open(libc::NETLINK_GENERIC)?;
        let name = attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nl80211\0");
        let request = [&[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0], &name[..]].concat();
        let answer = socket.get(libc::GENL_ID_CTRL as u16, &request)?;
        let id = find(body(&answer), libc::CTRL_ATTR_FAMILY_ID as u16);
        let id = id.and_then(<[u8]>::first_chunk);
        let family = u16::from_ne_bytes(*id.ok_or(io::ErrorKind::InvalidData)?);
        Ok(Self { socket, family })
    }

    /// Fails if the interface is no radio. What its driver does not answer is left out.
    pub fn read(&self, ifindex: u32) -> io::Result<Readings> {
        let interface = attribute(IFINDEX, &ifindex.to_ne_bytes());
        let request = |command: u8| [&[command, 0, 0, 0], &interface[..]].concat();
        let dump = |command| self.socket.dump(self.family, &request(command));
        Ok(readings(
            &self.socket.get(self.family, &request(GET_INTERFACE))?,
            &dump(GET_STATION).unwrap_or_default(),
            &dump(GET_SURVEY).unwrap_or_default(),
        ))
    }
}

/// From the answers about the interface, each station and each channel.
pub fn readings(interface: &[u8], stations: &[Vec<u8>], surveys: &[Vec<u8>]) -> Readings {
    let station = |answer: &Vec<u8>| {
        let mac = find(body(answer), MAC)?.try_into().ok()?;
        Some((mac, station(find(body(answer), STA_INFO)?)))
    };
    let survey = (surveys.iter()).find_map(|answer| survey(find(body(answer), SURVEY_INFO)?));
    Readings {
        channel: channel(body(interface)),
        survey: survey.unwrap_or_default(),
        multicast: find(body(interface), TXQ_STATS).map(queue),
        stations: stations.iter().filter_map(station).collect(),
    }
}

fn body(answer: &[u8]) -> &[u8] {
    answer.get(HEADER..).unwrap_or_default()
}

/// A counter of 32 or 64 bits.
fn number(bytes: &[u8], path: &[u16]) -> Option<u64> {
    let value = nested(bytes, path)?;
    let wide = value.try_into().map(u64::from_ne_bytes);
    wide.ok().or_else(|| word(value).map(u64::from))
}

fn channel(interface: &[u8]) -> Option<Channel> {
    /// By `enum nl80211_chan_width`. Of 80+80 MHz, only the first half is named.
    const WIDTHS: [u32; 14] = [20, 20, 40, 80, 80, 160, 5, 10, 1, 2, 4, 8, 16, 320];
    Some(Channel {
        frequency_mhz: word(find(interface, CENTER_FREQ1)?)?,
        width_mhz: *WIDTHS.get(word(find(interface, CHANNEL_WIDTH)?)? as usize)?,
    })
}

/// `None` for a channel that the radio is not on.
fn survey(info: &[u8]) -> Option<Survey> {
    const IN_USE: u16 = 3;
    const TIME: u16 = 4;
    const TIME_BUSY: u16 = 5;
    const TIME_TX: u16 = 8;
    find(info, IN_USE).map(|_| Survey {
        active_ms: number(info, &[TIME]),
        busy_ms: number(info, &[TIME_BUSY]),
        transmit_ms: number(info, &[TIME_TX]),
    })
}

fn station(info: &[u8]) -> Station {
    const TX_BITRATE: u16 = 8;
    const TX_PACKETS: u16 = 10;
    const TX_RETRIES: u16 = 11;
    const SIGNAL_AVG: u16 = 13;
    const RX_BITRATE: u16 = 14;
    const TX_BYTES64: u16 = 24;
    const TID_STATS: u16 = 31;
    const TX_DURATION: u16 = 39;
    /// Within a bit rate, in 100 kbit/s; and within a traffic identifier's counts.
    const BITRATE32: u16 = 5;
    const TID_TXQ_STATS: u16 = 6;
    let bps = |kind| number(info, &[kind, BITRATE32])?.checked_mul(100_000);
    let identifiers = attributes(find(info, TID_STATS).unwrap_or_default());
    let queues = identifiers.filter_map(|(_, counts)| find(counts, TID_TXQ_STATS).map(queue));
    Station {
        tx_bps: bps(TX_BITRATE),
        rx_bps: bps(RX_BITRATE),
        signal_dbm: find(info, SIGNAL_AVG).and_then(|it| Some(it.first()?.cast_signed())),
        airtime_us: number(info, &[TX_DURATION]),
        bytes: number(info, &[TX_BYTES64]),
        packets: number(info, &[TX_PACKETS]),
        retries: number(info, &[TX_RETRIES]),
        queue: queues.reduce(|a, b| QueueCounters {
            sent: a.sent.wrapping_add(b.sent),
            dropped: a.dropped.wrapping_add(b.dropped),
            marked: a.marked.wrapping_add(b.marked),
            backlog: a.backlog.saturating_add(b.backlog),
        }),
    }
}

fn queue(counts: &[u8]) -> QueueCounters {
    const BACKLOG_PACKETS: u16 = 2;
    const DROPS: u16 = 4;
    const ECN_MARKS: u16 = 5;
    const OVERLIMIT: u16 = 6;
    const TX_PACKETS: u16 = 10;
    let count = |kind| find(counts, kind).and_then(word).unwrap_or(0);
    QueueCounters {
        sent: count(TX_PACKETS),
        dropped: count(DROPS).wrapping_add(count(OVERLIMIT)),
        marked: count(ECN_MARKS),
        backlog: count(BACKLOG_PACKETS),
    }
}
