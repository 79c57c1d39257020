//! Records that a router only carries, for the state machines beside it.

use faircast_common::Mac;
use faircast_common::control::NeighborKey;
use faircast_common::report::{Record, Records, kind};

/// Bytes of records in a message. With the header and the seal it fits the least MTU of IPv6.
pub const ROOM: usize = 1100;

/// The records of [`kind::MAIL`] in one report that was believed.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub from: NeighborKey,
    /// The sender has proved that it holds a mesh key.
    pub authenticated: bool,
    pub records: Vec<(u8, Vec<u8>)>,
}

/// Records for one neighbour, or for all on a port. They must fit [`ROOM`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub slot: u8,
    /// `None` is broadcast.
    pub to: Option<Mac>,
    pub records: Vec<(u8, Vec<u8>)>,
}

/// The bytes that `records` take in a report.
pub fn size(records: &[(u8, Vec<u8>)]) -> usize {
    records.iter().map(|(_, body)| 2 + body.len()).sum()
}

impl Delivery {
    /// `None` if the report holds no mail.
    pub(super) fn new(from: NeighborKey, authenticated: bool, records: Records) -> Option<Self> {
        let mail = records.filter(|record| kind::MAIL.contains(&record.kind));
        let records = Vec::from_iter(mail.map(|Record { kind, body }| (kind, body.to_vec())));
        (!records.is_empty()).then_some(Self {
            from,
            authenticated,
            records,
        })
    }
}
