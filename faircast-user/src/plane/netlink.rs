//! Blocking questions to the kernel, for the few facts about hooks and links that aya does not give.

use std::io::{self, Read};

use socket2::{Domain, Protocol, Socket, Type};

const HEADER: usize = 16;

pub struct Netlink(Socket);

impl Netlink {
    pub fn open(protocol: libc::c_int) -> io::Result<Self> {
        let domain = Domain::from(libc::AF_NETLINK);
        Socket::new(domain, Type::DGRAM, Some(Protocol::from(protocol))).map(Self)
    }

    /// The body of the one answer.
    pub fn get(&self, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
        let answer = self.ask(kind, libc::NLM_F_ACK, body)?.pop();
        answer.ok_or(io::ErrorKind::NotFound.into())
    }

    /// The body of every answer.
    pub fn dump(&self, kind: u16, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        self.ask(kind, libc::NLM_F_DUMP, body)
    }

    fn ask(&self, kind: u16, flags: libc::c_int, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let len = ((HEADER + body.len()) as u32).to_ne_bytes();
        let flags = ((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes();
        let request = [&len[..], &kind.to_ne_bytes(), &flags, &[0; 8], body];
        self.0.send(&request.concat())?;

        let mut answers = Vec::new();
        let mut buffer = [0; 1 << 15];
        loop {
            let received = (&self.0).read(&mut buffer)?;
            if collect(&buffer[..received], &mut answers)? {
                return Ok(answers);
            }
        }
    }
}

/// Adds the body of each answer in a datagram to `answers`. True if there are no more to come.
pub fn collect(mut rest: &[u8], answers: &mut Vec<Vec<u8>>) -> io::Result<bool> {
    while let Some(len) = word(rest) {
        let len = len as usize;
        let body = rest.get(HEADER..len).ok_or(io::ErrorKind::InvalidData)?;
        let kind = u16::from_ne_bytes([rest[4], rest[5]]);
        if matches!(kind.into(), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
            return match word(body).unwrap_or(0).cast_signed() {
                0 => Ok(true),
                error => Err(io::Error::from_raw_os_error(error.saturating_neg())),
            };
        }
        answers.push(body.to_vec());
        rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Ok(false)
}

/// The first four bytes as a number.
pub fn word(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len();
    let mut bytes = [&(len as u16).to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(len.next_multiple_of(4), 0);
    bytes
}

/// The kind and the value of each attribute, up to the first that is broken.
pub fn attributes(mut rest: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let &[a, b, c, d] = rest.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = rest.get(4..len)?;
        rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some((
            u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16,
            value,
        ))
    })
}

/// The value of the first attribute of this kind.
pub fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find_map(|(kind, value)| (kind == wanted).then_some(value))
}

/// The value of an attribute within attributes, by the kind at each level.
pub fn nested<'a>(bytes: &'a [u8], path: &[u16]) -> Option<&'a [u8]> {
    path.iter().copied().try_fold(bytes, find)
}

/// A string, without its closing zero.
pub fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value.strip_suffix(b"\0").unwrap_or(value)).into_owned()
}
