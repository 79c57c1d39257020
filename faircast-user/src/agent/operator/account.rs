//! What a router is asked in a survey, and what it tells of itself. `docs/reference/protocol.md`
//! has the layout.

use std::hash::{Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use faircast_common::Mac;
use faircast_common::class::Classes;
use faircast_common::tuple::mix;
use serde::{Deserialize, Serialize};

use crate::agent::describe::View;
use crate::agent::snapshot::{self, State};
use crate::mesh::operator::{MAX_NAME, MAX_REPLY, Origin, Selector};
use crate::mesh::{Cause, Demands, Meter, short_id};

/// Flows that are told of because they were asked for, and for being the heaviest.
const ASKED_FOR: usize = 6;
const HEAVIEST: usize = 4;
/// Milliseconds of queueing that make a queue the cause of a hop's loss.
const QUEUED: f32 = 20.0;
/// No share, and no delay in milliseconds, that a router can measure comes near this.
const LARGEST: f32 = 1e6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Question {
    Mesh,
    Trace(Selector),
    Prefer {
        flows: Selector,
        /// In 256ths. `None` undoes a preference.
        weight: Option<u16>,
        seconds: Option<u32>,
    },
}

impl Question {
    fn selector(self) -> Option<Selector> {
        match self {
            Self::Mesh => None,
            Self::Trace(flows) | Self::Prefer { flows, .. } => Some(flows),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Head {
    pub name: String,
    pub version: String,
    /// A digest of the classes in its config.
    pub classes: u32,
    /// Of its mesh interfaces.
    pub macs: Vec<Mac>,
    pub address: Option<IpAddr>,
    pub level: f32,
    pub flows: u32,
    pub suffering: u32,
    pub neighbors: u32,
    /// The preferences that the question has set or ended here.
    pub preferences: u32,
}

/// The hop from a neighbour.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Link {
    pub from: Mac,
    pub address: Option<IpAddr>,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
}

/// Why a hop harms a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Harm {
    Queue,
    Noise,
    Collisions,
    Yielding,
}

/// A flow as one router sees it. See [`snapshot::Flow`].
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Seen {
    pub id: u32,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub class: String,
    pub origin: Origin,
    /// In 256ths.
    pub weight: u16,
    pub state: State,
    pub rate_bps: u64,
    /// The neighbour whose stamps come with it, and its next hop.
    pub from: Option<Mac>,
    pub to: Option<Mac>,
    pub loss: Option<f32>,
    pub delay_ms: Option<f32>,
    /// What loss or delay on the hop here would be put down to.
    pub harm: Harm,
    pub path_loss: Option<f32>,
    /// The share of what arrives that is dropped here, and for whom.
    pub taken: f32,
    pub asked_by: Option<Mac>,
    /// It is one of those that the question named.
    pub wanted: bool,
}

#[derive(Deserialize, Serialize)]
enum Item {
    Head(Head),
    Link(Link),
    Flow(Seen),
}

impl Item {
    /// Whether its figures can be added up and written as JSON, which has no infinity and no NaN.
    fn is_plausible(&self) -> bool {
        let figures = match self {
            Self::Head(head) => [Some(head.level), None, None, None],
            Self::Link(link) => [link.loss, link.delay_ms, None, None],
            Self::Flow(flow) => [flow.loss, flow.delay_ms, flow.path_loss, Some(flow.taken)],
        };
        (figures.into_iter().flatten()).all(|figure| figure.abs() <= LARGEST)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Account {
    pub head: Head,
    pub links: Vec<Link>,
    pub flows: Vec<Seen>,
}

impl Account {
    /// Skips the items that it cannot read, which a later version may add.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        let mut account = Self::default();
        while let Some((&len, rest)) = bytes.split_first() {
            let (item, rest) = rest.split_at_checked(len.into())?;
            bytes = rest;
            match postcard::from_bytes(item) {
                Ok(item) if !Item::is_plausible(&item) => {}
                Ok(Item::Head(head)) => account.head = head,
                Ok(Item::Link(link)) => account.links.push(link),
                Ok(Item::Flow(flow)) => account.flows.push(flow),
                Err(_) => {}
            }
        }
        (!account.head.macs.is_empty()).then_some(account)
    }

    /// As much as fits. The first flows come before the links, which a crowded router has many of.
    pub fn encode(&self) -> Vec<u8> {
        let flows = self.flows.iter().cloned().map(Item::Flow);
        let first = self.flows.iter().filter(|flow| flow.wanted).count() + HEAVIEST;
        let items = [Item::Head(self.head.clone())]
            .into_iter()
            .chain(flows.clone().take(first));
        let items = items
            .chain(self.links.iter().cloned().map(Item::Link))
            .chain(flows.skip(first));
        let mut bytes = Vec::new();
        for item in items.filter_map(|item| postcard::to_allocvec(&item).ok()) {
            match u8::try_from(item.len()) {
                Ok(len) if bytes.len() + item.len() < MAX_REPLY => bytes.push(len),
                _ => break,
            }
            bytes.extend(item);
        }
        bytes
    }
}

fn short(mut name: String) -> String {
    name.truncate(name.floor_char_boundary(MAX_NAME));
    name
}

/// The same on every router, whatever its byte order and its compiler.
struct Digest(u64);

impl Hasher for Digest {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = (bytes.iter()).fold(self.0, |hash, &byte| mix(hash, byte.into()));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

fn digest(view: &View) -> u32 {
    let (mut digest, Classes { default, .. }) = (Digest(1), view.router.classes());
    digest.write(&default.tolerance.0.to_be_bytes());
    (view.config.describe_classes()).for_each(|class| class.hash(&mut digest));
    digest.finish() as u32
}

/// This router's reply. `preferences` is for its [`Head`].
pub fn tell(view: &View, question: Option<Question>, preferences: usize) -> Account {
    let (router, selector) = (view.router, question.and_then(Question::selector));
    let demands = router.demands();
    // A router that only overhears a group is not on its path.
    let has_part = |meter: &&Meter| {
        let group = meter.entry.tuple.destination().ip();
        !meter.is_multicast() || meter.slot().is_some() || view.multicast.is_joined(group)
    };
    let rows = view.rows().filter(has_part);
    let mut flows = Vec::from_iter(rows.map(|meter| seen(view, &demands, meter, selector)));
    flows.retain(|flow| flow.state != State::Idle || flow.wanted);
    flows.sort_by_key(|flow| (u64::MAX - flow.rate_bps, flow.id));
    // A group has a row for each interface that it leaves by.
    flows.dedup_by_key(|flow| flow.id);

    let interfaces = Vec::from_iter(view.ports.iter().filter_map(|port| port.interface()));
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let head = Head {
        name: short(host.trim().to_owned()),
        version: env!("CARGO_PKG_VERSION").to_owned(),
        classes: digest(view),
        macs: interfaces.iter().map(|port| port.mac).collect(),
        address: interfaces
            .iter()
            .find_map(|port| port.address)
            .map(IpAddr::V4),
        level: router.complaints().map(|c| c.lambda).fold(0.0, f32::max),
        flows: flows.len() as u32,
        suffering: flows.iter().filter(|f| f.state == State::Suffering).count() as u32,
        neighbors: router.neighbors().count() as u32,
        preferences: preferences as u32,
    };
    let links = router.neighbors().map(|(key, neighbor)| {
        let health = router.health(key).unwrap_or_default();
        Link {
            from: key.mac,
            address: Some(neighbor.address).filter(|address| !address.is_unspecified()),
            loss: health.loss,
            delay_ms: health.loss.map(|_| 1000.0 * health.delay),
        }
    });
    let mut first = Vec::from_iter(flows.extract_if(.., |flow| flow.wanted).take(ASKED_FOR));
    first.extend(flows.drain(..HEAVIEST.min(flows.len())));
    flows.retain(|flow| flow.state < State::Ok && selector.is_none());
    flows.sort_by_key(|flow| flow.state);
    first.extend(flows);
    Account {
        head,
        links: links.collect(),
        flows: first,
    }
}

fn seen(view: &View, demands: &Demands, meter: &Meter, selector: Option<Selector>) -> Seen {
    let (router, tuple) = (view.router, &meter.entry.tuple);
    let (id, row): (_, snapshot::Flow) = (short_id(tuple.id()), view.flow(demands, meter));
    let known = |mac: Mac| Some(mac).filter(|mac| *mac != [0; 6] && mac[0] & 1 == 0);
    let collides = (router.complaints())
        .any(|c| c.cause == Cause::Collision && c.subject == id && router.is_own(c.origin));
    let link = router
        .trunk(meter)
        .upstream()
        .and_then(|from| router.health(from));
    let overflows = link.is_some_and(|link| link.lambda > 0.0 && !link.tolerated);
    Seen {
        id,
        source: row.source,
        destination: row.destination,
        class: short(row.class.unwrap_or_default()),
        origin: row.class_from.unwrap_or(Origin::Default),
        weight: row
            .weight
            .map_or(0, |weight| (256.0 * weight).round() as u16),
        state: row.state,
        rate_bps: row.rate_bps,
        from: known(router.trunk(meter).entry.rx.sample.from),
        to: meter.slot().and(known(meter.entry.tx.next_hop)),
        loss: row.loss,
        delay_ms: row.delay_ms,
        harm: match () {
            () if row.delay_ms > Some(QUEUED) || overflows => Harm::Queue,
            () if collides => Harm::Collisions,
            () => Harm::Noise,
        },
        path_loss: row.path_loss,
        taken: meter.thinned().to_f32(),
        asked_by: router.demand(demands, meter).map(|c| c.origin),
        wanted: selector.is_some_and(|selector| selector.matches(tuple)),
    }
}
