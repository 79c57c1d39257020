//! From the router's state to its reply in a survey.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use faircast_common::Mac;
use faircast_common::class::Classes;
use faircast_common::tuple::mix;
use faircast_mesh::operator::{MAX_NAME, Origin, Selector};
use faircast_mesh::{Cause, Demands, Meter, short_id};

use super::View;
use crate::agent::operator::account::{Account, HEAVIEST, Head, Link, Seen};
use crate::control::Question;
use crate::snapshot::mesh::Harm;
use crate::snapshot::{self, State};

/// Flows that are told of because they were asked for.
const ASKED_FOR: usize = 6;
/// Milliseconds of queueing that make a queue the cause of a hop's loss.
const QUEUED: f32 = 20.0;

fn short(mut name: String) -> String {
    name.truncate(faircast_base::text::prefix(&name, MAX_NAME).len());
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
pub fn account(view: &View, question: Option<Question>, preferences: usize) -> Account {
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
        asked_by: demands.of(meter).map(|owed| owed.to.origin),
        wanted: selector.is_some_and(|selector| selector.matches(tuple)),
    }
}
