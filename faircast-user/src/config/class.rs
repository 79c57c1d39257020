//! `[[class]]`: which flows, and on what terms.

use std::net::IpAddr;

use faircast_common::class::{self as kernel, Prefix, Terms};
use faircast_common::header::{ESP, TCP, UDP};
use faircast_common::media::Format;
use faircast_common::share::Share;
use faircast_common::tuple;
use ipnet::IpNet;
use serde::Deserialize;
use toml::Value;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Class {
    pub name: Option<String>,
    source: Option<Network>,
    destination: Option<Network>,
    port: Option<Ports>,
    protocol: Option<Protocol>,
    dscp: Option<Dscp>,
    tolerance: Option<Tolerance>,
    weight: Option<Weight>,
    #[serde(default)]
    exempt: bool,
    payload: Option<Payload>,
    #[serde(default)]
    priority: Priority,
    max_delay: Option<MaxDelay>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[serde(try_from = "Value")]
enum Priority {
    #[default]
    Normal,
    Urgent,
}

impl TryFrom<Value> for Priority {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        match value.as_str() {
            Some("normal") => Ok(Self::Normal),
            Some("urgent") => Ok(Self::Urgent),
            _ => Err("a priority is `normal` or `urgent`, in quotes and in lower case"),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Protocol {
    #[serde(alias = "UDP")]
    Udp,
    #[serde(alias = "TCP")]
    Tcp,
    #[serde(alias = "ESP")]
    Esp,
}

impl Protocol {
    fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Esp => "esp",
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Payload {
    Auto,
    Opaque,
    #[serde(alias = "H264", alias = "H.264")]
    H264,
    #[serde(alias = "H265", alias = "H.265", alias = "hevc")]
    H265,
    #[serde(alias = "mpeg-ts")]
    Mpegts,
    Video,
}

impl Payload {
    fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Opaque => "opaque",
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::Mpegts => "mpegts",
            Self::Video => "video",
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
struct Network(IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(|network| Self(network.trunc())).map_err(|_| {
            format!("`{text}` is not an address or a prefix, such as 10.0.0.1 or fd00::/8")
        })
    }
}

impl Network {
    fn prefix(self) -> Prefix {
        let mut mask = tuple::words(self.0.netmask());
        if self.0.addr().is_ipv4() {
            mask[..3].fill(u32::MAX);
        }
        Prefix {
            bits: tuple::words(self.0.addr()),
            mask,
        }
    }
}

/// The first and last of each range: in order, apart, and at least one.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Value")]
struct Ports(Vec<[u16; 2]>);

fn port_range(value: &Value) -> Option<[u16; 2]> {
    let text = plain(value);
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    let (first, last) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
    (1..=last).contains(&first).then_some([first, last])
}

impl TryFrom<Value> for Ports {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        const FORMS: &str = "a port is a number from 1 to 65535, a range such as \"5004-5010\", \
            or a list of them such as [5004, \"6000-6010\"]";
        let items = super::list::one_or_more(&value);
        let read = |(item, place)| {
            port_range(item).ok_or_else(|| match items.len() {
                1 => FORMS.to_owned(),
                _ => format!("item {place} of the list is no port; {FORMS}"),
            })
        };
        let mut ranges: Vec<_> = items.iter().zip(1..).map(read).collect::<Result<_, _>>()?;
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next[0] - 1 <= kept[1];
            if joins {
                kept[1] = kept[1].max(next[1]);
            }
            joins
        });
        if ranges.is_empty() {
            return Err("the list is empty; name a port, or remove `port` to match any".to_owned());
        }
        Ok(Self(ranges))
    }
}

impl Ports {
    fn describe(&self) -> String {
        let range = |&[first, last]: &[u16; 2]| match first == last {
            true => first.to_string(),
            false => format!("{first}-{last}"),
        };
        match &self.0[..] {
            [[first, last]] if first == last => format!("port {first}"),
            [only] => format!("ports {}", range(only)),
            all => format!(
                "ports [{}]",
                Vec::from_iter(all.iter().map(range)).join(", ")
            ),
        }
    }
}

/// A string without its quotes, or a whole number.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        _ => String::new(),
    }
}

/// A set of code points, as bits.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Value")]
struct Dscp(u64);

fn code_point(value: &Value) -> Option<u8> {
    let text = plain(value).to_ascii_uppercase();
    match *text.as_bytes() {
        [b'E', b'F'] => Some(tuple::DSCP_EF),
        [b'B', b'E'] => Some(0),
        [b'L', b'E'] => Some(1),
        [b'C', b'S', class @ b'0'..=b'7'] => Some((class - b'0') << 3),
        [b'A', b'F', class @ b'1'..=b'4']
        | [b'A', b'F', class @ b'1'..=b'4', b'1'..=b'3' | b'X'] => Some((class - b'0') << 3 | 2),
        _ => text.parse().ok().filter(|&number| number < 64),
    }
}

impl TryFrom<Value> for Dscp {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let values = super::list::one_or_more(&value);
        let add = |set: u64, value| Some(set | 1 << tuple::dscp_class(code_point(value)?));
        let set = values.iter().try_fold(0, add).filter(|&set| set != 0);
        set.map(Self).ok_or(
            "a DSCP is a name such as \"EF\", \"AF41\" or \"CS1\", a number from 0 to 63, or a list of them",
        )
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "f64")]
pub struct Tolerance(pub Share);

impl TryFrom<f64> for Tolerance {
    type Error = &'static str;

    fn try_from(share: f64) -> Result<Self, Self::Error> {
        let valid = (0.0..=1.0)
            .contains(&share)
            .then(|| Self(Share::from_f32(share as f32)));
        valid.ok_or("a tolerance is a share from 0 to 1, such as 0.3 for 30%")
    }
}

/// In 256ths.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "f64")]
struct Weight(u16);

impl TryFrom<f64> for Weight {
    type Error = &'static str;

    fn try_from(weight: f64) -> Result<Self, Self::Error> {
        let valid = (0.1..=100.0)
            .contains(&weight)
            .then(|| Self((weight * 256.0).round() as u16));
        valid.ok_or("a weight is a number from 0.1 to 100; 2 halves a flow's loss")
    }
}

/// In milliseconds.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "Value")]
struct MaxDelay(u16);

impl TryFrom<Value> for MaxDelay {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let text = value.as_str().unwrap_or_default().trim();
        let in_unit = |(unit, millis): (&str, f32)| {
            Some(millis * text.strip_suffix(unit)?.trim_end().parse::<f32>().ok()?)
        };
        let millis = [("ms", 1.0), ("s", 1000.0)].into_iter().find_map(in_unit);
        let range = f32::from(Terms::DELAY_UNIT_MILLIS)..=1000.0;
        let valid = millis
            .map(f32::round)
            .filter(|millis| range.contains(millis));
        valid
            .map(|millis| Self(millis as u16))
            .ok_or("a delay is from 4 ms to 1 s, in quotes and with its unit, such as \"50ms\"")
    }
}

impl Class {
    /// The key at fault, and what is wrong with it.
    pub fn mistake(&self) -> Option<(&'static str, String)> {
        let (key, mistake) = match (self.source, self.destination) {
            (Some(Network(from)), Some(Network(to)))
                if from.addr().is_ipv4() != to.addr().is_ipv4() =>
            {
                (
                    "destination",
                    &*format!(
                        "no packet goes from {from} to {to}; use one class for each IP version"
                    ),
                )
            }
            _ if self.name.as_deref() == Some("") => {
                ("name", "the name is empty; give one, or remove `name`")
            }
            _ if self.exempt && (self.tolerance.is_some() || self.weight.is_some()) => (
                "exempt",
                "an exempt flow loses nothing; remove `exempt`, or `tolerance` and `weight`",
            ),
            _ if self.protocol == Some(Protocol::Esp) && self.port.is_some() => {
                ("port", "ESP has no ports; remove `port`")
            }
            _ if self.protocol.is_some_and(|p| p != Protocol::Udp) && self.payload.is_some() => {
                ("payload", "only UDP payloads are read; remove `payload`")
            }
            _ => return None,
        };
        Some((key, mistake.to_owned()))
    }

    /// The first and last port of each range; none if any port will do.
    pub fn ports(&self) -> &[[u16; 2]] {
        self.port.as_ref().map_or(&[], |ports| &ports.0)
    }

    /// `inherited` holds the terms that the class leaves unsaid.
    pub fn compile(&self, inherited: Terms) -> kernel::Class {
        let dscp = self.dscp.map_or(u64::MAX, |dscp| dscp.0);
        let max_delay = self.max_delay.map_or(0, |delay| delay.0);
        let format = match self.payload {
            None | Some(Payload::Auto) => Format::Auto,
            Some(Payload::Opaque) => Format::Opaque,
            Some(Payload::H264) => Format::H264,
            Some(Payload::H265) => Format::H265,
            Some(Payload::Mpegts) => Format::MpegTs,
            Some(Payload::Video) => Format::Video,
        };
        kernel::Class {
            src: self.source.map(Network::prefix).unwrap_or_default(),
            dst: self.destination.map(Network::prefix).unwrap_or_default(),
            dscp: [dscp as u32, (dscp >> 32) as u32],
            terms: Terms {
                tolerance: self.tolerance(Tolerance(inherited.tolerance)),
                weight: self.weight.map_or(inherited.weight, |weight| weight.0),
                format: format as u8,
                urgent: (self.priority == Priority::Urgent).into(),
                max_delay: (max_delay / Terms::DELAY_UNIT_MILLIS) as u8,
                ..inherited
            },
            protocol: match self.protocol {
                None => 0,
                Some(Protocol::Udp) => UDP,
                Some(Protocol::Tcp) => TCP,
                Some(Protocol::Esp) => ESP,
            },
            ..kernel::Class::default()
        }
    }

    fn tolerance(&self, default: Tolerance) -> Share {
        if self.exempt {
            Share::NONE
        } else {
            self.tolerance.unwrap_or(default).0
        }
    }

    pub fn describe(&self, default: Tolerance) -> String {
        let points = |set: u64| {
            let points = (0..64).filter(|point| set >> point & 1 == 1);
            Vec::from_iter(points.map(|point| point.to_string())).join(", ")
        };
        let parts = [
            self.protocol.map(|protocol| protocol.name().to_owned()),
            self.source.map(|network| format!("from {}", network.0)),
            self.destination.map(|network| format!("to {}", network.0)),
            self.port.as_ref().map(Ports::describe),
            self.dscp.map(|dscp| format!("DSCP [{}]", points(dscp.0))),
            self.payload
                .map(|payload| format!("payload {}", payload.name())),
            self.weight
                .map(|weight| format!("weight {:.2}", f32::from(weight.0) / 256.0)),
            (self.priority == Priority::Urgent).then(|| "urgent".to_owned()),
            self.max_delay
                .map(|delay| format!("max delay {} ms", delay.0)),
            Some(match self.tolerance(default) {
                Share::NONE => "exempt".to_owned(),
                share => format!("loses at most {:.0}%", 100.0 * share.to_f32()),
            }),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join(", ")
    }
}
