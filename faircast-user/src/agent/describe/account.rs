//! From the router's state to its reply in a survey.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use faircast_common::Mac;
use faircast_common::class::Classes;
use faircast_common::header::TCP;
use faircast_common::tuple::mix;
use faircast_mesh::operator::{MAX_NAME, Origin, Selector};
use faircast_mesh::{Cause, Meter, short_id};

use super::{Context, View, byte_rate};
use crate::agent::operator::account::{Account, Detail, Head, Link, Policy, Seen};
use crate::control::{MAX_NAMED, Question};
use crate::snapshot::mesh::Harm;
use crate::snapshot::{self, State};

/// Flows that are told of for being the heaviest.
const HEAVIEST: usize = 4;
/// The heaviest so many are followed in the history and in a trial.
const MAX_SAMPLED: usize = 64;
/// Bytes of IP in the longest bare acknowledgement: IPv6, and TCP with all its options.
const ACKNOWLEDGEMENT: f32 = 100.0;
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

/// The flows that this router has a part in. One that only overhears a group is not on its path.
fn meters<'a>(view: &'a View) -> impl Iterator<Item = &'a Meter> {
    view.rows()
        .filter(|meter| meter.slot().is_some() || view.multicast.receives(meter))
}

/// Heaviest first.
fn describe(view: &View, meters: Vec<&Meter>, selectors: &[Selector]) -> Vec<Seen> {
    let context = view.context();
    let seen = meters
        .into_iter()
        .map(|meter| seen(view, &context, meter, selectors));
    let mut flows = Vec::from_iter(seen);
    // A group has a row for each branch. The one that is thinned most stands for them all.
    flows.sort_by(|a, b| (a.id.cmp(&b.id)).then(b.taken.total_cmp(&a.taken)));
    flows.dedup_by(|other, kept| {
        if other.id == kept.id {
            kept.rate_bps = kept.rate_bps.max(other.rate_bps);
        }
        other.id == kept.id
    });
    flows.sort_by_key(|flow| (u64::MAX - flow.rate_bps, flow.id));
    flows
}

/// The heaviest flows, which are all that a router has time to look at each second.
pub fn sample(view: &View) -> Vec<Seen> {
    let mut meters = Vec::from_iter(meters(view));
    if meters.len() > MAX_SAMPLED {
        meters.select_nth_unstable_by_key(MAX_SAMPLED, |meter| u32::MAX - byte_rate(meter) as u32);
        meters.truncate(MAX_SAMPLED);
    }
    describe(view, meters, &[])
}

/// Adds this router, its links and its flows to a reply.
pub fn complete(view: &View, question: Question, mut account: Account) -> Account {
    let (router, selectors) = (view.router, question.selectors());
    let mut flows = describe(view, meters(view).collect(), &selectors);
    flows.retain(|flow| flow.state != State::Idle || flow.wanted);

    let interfaces = Vec::from_iter(view.ports.iter().filter_map(|port| port.interface()));
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    account.head = Head {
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
        preferences: account.head.preferences,
        policy: account.head.policy.map(|policy| Policy {
            mode: view.mode,
            trial: view.management.trial.mode(view.now).is_some(),
            ..policy
        }),
    };
    let links = router.neighbors().map(|(key, neighbor)| {
        let health = router.health(key).unwrap_or_default();
        Link {
            from: key.mac,
            address: Some(neighbor.address).filter(|address| !address.is_unspecified()),
            loss: health.loss,
            delay_ms: health.loss.map(|_| 1000.0 * health.delay),
            bottleneck: health.lambda > 0.0,
        }
    });
    account.links = links.collect();
    if let Question::History { .. } | Question::Trend | Question::Trial(_) = question {
        return account;
    }
    let told = &mut account.flows;
    told.extend(flows.extract_if(.., |flow| flow.wanted).take(MAX_NAMED));
    flows.retain(|flow| !flow.detail.acknowledges || flow.state < State::Ok);
    told.extend(flows.drain(..HEAVIEST.min(flows.len())));
    if let Question::Mesh | Question::Watch(_) = question {
        for state in State::ALL.into_iter().filter(|&state| state < State::Ok) {
            told.extend(flows.extract_if(.., |flow| flow.state == state));
        }
    }
    account
}

fn seen(view: &View, context: &Context, meter: &Meter, selectors: &[Selector]) -> Seen {
    let (router, tuple) = (view.router, &meter.entry.tuple);
    let (id, row): (_, snapshot::Flow) = (short_id(tuple.id()), view.flow(context, meter));
    let known = |mac: Mac| Some(mac).filter(|mac| *mac != [0; 6] && mac[0] & 1 == 0);
    let collides = (router.complaints())
        .any(|c| c.cause == Cause::Collision && c.subject == id && router.is_own(c.origin));
    let upstream = router.trunk(meter).upstream();
    let link = upstream.and_then(|from| router.health(from));
    let group = row.destination.ip();
    let is_copied = |from| (router.on_demand()).is_some_and(|it| it.is_copied(group, from));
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
            () if row.delay_ms > Some(QUEUED) || overflows || router.waits(meter) => Harm::Queue,
            () if collides => Harm::Collisions,
            () => Harm::Noise,
        },
        path_loss: row.path_loss,
        taken: router.taken(meter).to_f32(),
        asked_by: match row.state {
            State::Slowed => router.slowed_for(meter).map(|asker| asker.origin),
            _ => context.demands.of(meter).map(|owed| owed.to.origin),
        },
        wanted: selectors.iter().any(|selector| selector.matches(tuple)),
        copied: upstream.filter(|_| meter.is_multicast()).map(is_copied),
        detail: Detail {
            content: row.content,
            ends: meter.slot().is_none(),
            acknowledges: tuple.protocol == TCP
                && byte_rate(meter) <= ACKNOWLEDGEMENT * row.rate_pps,
            share: Some(row.share),
            yielded: row.yielded,
            path_delay_ms: row.path_delay_ms,
            frames: row.frames,
            behind: router.is_behind(meter),
        },
    }
}
