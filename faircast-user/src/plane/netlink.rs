//! Blocking questions to the kernel, for the few facts about hooks that aya does not give.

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
            let mut rest = &buffer[..received];
            while let Some(len) = word(rest) {
                let len = len as usize;
                let body = rest.get(HEADER..len).ok_or(io::ErrorKind::InvalidData)?;
                let kind = u16::from_ne_bytes([rest[4], rest[5]]);
                if matches!(kind.into(), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
                    return match word(body).unwrap_or(0).cast_signed() {
                        0 => Ok(answers),
                        error => Err(io::Error::from_raw_os_error(-error)),
                    };
                }
                answers.push(body.to_vec());
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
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

/// The value of the first attribute of this kind.
pub fn find(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let &[a, b, c, d] = attributes.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([a, b]));
        let value = attributes.get(4..len)?;
        if u16::from_ne_bytes([c, d]) & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        attributes = attributes.get(len.next_multiple_of(4)..)?;
    }
}
