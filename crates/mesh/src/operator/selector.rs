//! How an operator names flows.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use faircast_common::tuple::Tuple;
use serde::{Deserialize, Serialize};

use crate::short_id;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Selector {
    /// A [`short_id`].
    Id(u32),
    /// At either end, as is the next.
    Address(IpAddr),
    End(SocketAddr),
}

impl Selector {
    pub fn matches(&self, tuple: &Tuple) -> bool {
        self.fits(short_id(tuple.id()), [tuple.source(), tuple.destination()])
    }

    /// The same, for a flow that is known by its [`short_id`] and its ends.
    pub fn fits(&self, id: u32, ends: [SocketAddr; 2]) -> bool {
        match *self {
            Self::Id(wanted) => id == wanted,
            Self::Address(address) => ends.iter().any(|end| end.ip() == address),
            Self::End(end) => ends.contains(&end),
        }
    }
}

impl FromStr for Selector {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Ok(end) = text.parse::<SocketAddr>() {
            return Ok(Self::End((end.ip().to_canonical(), end.port()).into()));
        }
        if let Ok(address) = text.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        let is_id = text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        let id = u32::from_str_radix(text, 16).ok().filter(|_| is_id);
        id.map(Self::Id).ok_or(
            "name a flow by its id in `faircastctl flows`, or by an address with an optional port, \
             such as 10.0.0.2:5004 or [fd00::2]:5004",
        )
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Id(id) => write!(f, "{id:08x}"),
            Self::Address(address) => address.fmt(f),
            Self::End(end) => end.fmt(f),
        }
    }
}
