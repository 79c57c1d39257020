//! The report: what an agent tells its neighbours. `docs/reference/protocol.md` has the layout.
//!
//! A report is a header and a list of records. A reader skips records that it does not know, and
//! bytes beyond those that it knows in a record, so both can grow within one version.

use crate::Mac;

pub const PORT: u16 = 6797;
pub const VERSION: u8 = 1;

const MAGIC: u8 = 0xfc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The interface that sent the report.
    pub mac: Mac,
    /// The longest IP packet that it takes; 0 when its agent is leaving.
    pub mtu: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    Malformed,
    Version(u8),
}

impl Header {
    pub const LEN: usize = 10;

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [a, b, c, d, e, f] = self.mac;
        let [high, low] = self.mtu.to_be_bytes();
        [MAGIC, VERSION, a, b, c, d, e, f, high, low]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    pub kind: u8,
    /// At most 255 bytes.
    pub body: &'a [u8],
}

/// The kinds of record.
pub mod kind {
    pub const COMPLAINT: u8 = 1;
    pub const TALLY: u8 = 2;
    pub const JOIN_QUERY: u8 = 3;
    pub const JOIN_REPLY: u8 = 4;
    /// Asks the neighbours to make themselves known. It has no body.
    pub const GREETING: u8 = 5;
    /// Authenticates all that comes before it.
    pub const SEAL: u8 = 6;
    pub const CHALLENGE: u8 = 7;
    pub const ANSWER: u8 = 8;
    /// How a group's members are doing.
    pub const GROUP_LOSS: u8 = 9;
    /// The sender reads probes. It lists the neighbours that may [rewrite](crate::marking) headers.
    pub const INVITATION: u8 = 13;
    /// Shows which links fade. An empty one only says that the sender asks for the groups that it wants.
    pub const PULSE: u8 = 14;
    /// The kinds that a router hands on unread, to whatever runs beside it.
    pub const MAIL: core::ops::Range<u8> = 16..32;
    /// An operator's question to the whole mesh.
    pub const QUESTION: u8 = 16;
    /// A part of one router's reply to it.
    pub const REPLY: u8 = 17;
    /// Lists the parts that have arrived.
    pub const RECEIPT: u8 = 18;
    /// Pays for replies, where there is no mesh key.
    pub const PADDING: u8 = 19;
    /// A flow's class, for its next hop.
    pub const TERMS: u8 = 20;
    /// A question that changes how routers forward. One that does not know it cannot pass it on.
    pub const COMMAND: u8 = 21;
    /// The addresses behind the sender's bridge.
    pub const HOSTS: u8 = 24;
}

#[derive(Clone, Debug)]
pub struct Records<'a>(&'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    fn next(&mut self) -> Option<Record<'a>> {
        let (&[kind, len], rest) = self.0.split_first_chunk()?;
        let (body, rest) = rest.split_at_checked(len.into())?;
        self.0 = rest;
        Some(Record { kind, body })
    }
}

/// Checks a whole report before any of it is believed.
pub fn parse(bytes: &[u8]) -> Result<(Header, Records<'_>), Error> {
    let rest = match bytes {
        [MAGIC, VERSION, rest @ ..] => rest,
        [MAGIC, version, ..] => return Err(Error::Version(*version)),
        _ => return Err(Error::Malformed),
    };
    let (&mac, rest) = rest.split_first_chunk().ok_or(Error::Malformed)?;
    let (&mtu, rest) = rest.split_first_chunk().ok_or(Error::Malformed)?;
    let mut walk = Records(rest);
    walk.by_ref().for_each(drop);
    if !walk.0.is_empty() {
        return Err(Error::Malformed);
    }
    let mtu = u16::from_be_bytes(mtu);
    Ok((Header { mac, mtu }, Records(rest)))
}
