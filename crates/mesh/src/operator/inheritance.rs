//! Carries a flow's class from the router where it enters the mesh along its path.
//!
//! Each router tells the flow's next hop, at once and then ever more seldom. Nothing is sent for a
//! flow of the default class.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{Buf, BufMut};
use faircast_common::Mac;
use faircast_common::class::Terms;
use faircast_common::control::NeighborKey;
use faircast_common::report::kind;
use faircast_common::share::Share;
use faircast_common::tuple::Tuple;
use serde::{Deserialize, Serialize};

use super::Selector;
use crate::mail::{self, Delivery, Message};
use crate::{EPOCH, Meter, Router};

pub const MAX_PREFERENCES: usize = 32;
/// Bytes of a name that cross the mesh.
pub const MAX_NAME: usize = 24;
/// Flows whose class is passed on, heaviest first, and those whose class is taken from others.
const MAX_TOLD: usize = 64;
const MAX_HEARD: usize = 256;
/// News is told in this many epochs in a row, since some get lost, and then at each refresh.
const REPEATS: u8 = 4;
const REFRESH: Duration = Duration::from_secs(4);
/// Long enough for four refreshes in a row to be lost.
const LIFE: Duration = Duration::from_secs(21);
/// Ends a class that goes round with a routing loop.
const MAX_HOPS: u8 = 32;
/// Packets a second below which a flow is not worth a report.
const SPARSE: f32 = 2.0;
/// What is heard is passed on after this long, which bounds the passes over the flow table.
const PROMPTLY: Duration = Duration::from_millis(50);
/// In 256ths: 0.1 to 100, as in the config.
const WEIGHTS: [u16; 2] = [26, 25_600];

/// Who has decided a flow's terms at a router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Default,
    /// A class in this router's config.
    Own,
    Inherited,
    Preferred,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Class {
    pub name: String,
    pub terms: Terms,
    pub origin: Origin,
    /// From the router that chose it.
    hops: u8,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Preference {
    pub flows: Selector,
    /// In 256ths.
    pub weight: u16,
    pub until: Option<Duration>,
}

struct Told {
    /// Only the flow's id, if its class is being withdrawn.
    body: Vec<u8>,
    repeats: u8,
    due: Duration,
}

#[derive(Default)]
pub struct Inheritance {
    /// The names of this router's classes, by their number. That of the default class is first.
    names: Vec<String>,
    preferences: Vec<Preference>,
    /// By flow id, with when each lapses.
    heard: BTreeMap<u64, (Class, Duration)>,
    /// By slot, next hop and flow id.
    told: BTreeMap<(u8, Option<Mac>, u64), Told>,
    overrides: BTreeMap<u64, Terms>,
    news: Option<Duration>,
    crowded: bool,
}

fn encode(id: u64, class: &Class) -> Vec<u8> {
    let mut body = id.to_be_bytes().to_vec();
    body.put_u16(class.terms.tolerance.0);
    body.put_u16(class.terms.weight);
    let name = faircast_base::text::prefix(&class.name, MAX_NAME);
    let (terms, len) = (class.terms, name.len() as u8);
    body.extend([terms.urgent, terms.max_delay, class.hops, len]);
    body.extend(name.as_bytes());
    body
}

fn decode(mut body: &[u8]) -> Option<Class> {
    let (tolerance, weight) = (body.try_get_u16().ok()?, body.try_get_u16().ok()?);
    let (&[urgent, max_delay, hops, len], rest) = body.split_first_chunk()?;
    let name = rest.get(..usize::from(len).min(MAX_NAME))?;
    (hops < MAX_HOPS).then(|| Class {
        name: String::from_utf8_lossy(name).into_owned(),
        terms: Terms {
            tolerance: Share(tolerance),
            weight: weight.clamp(WEIGHTS[0], WEIGHTS[1]),
            urgent: urgent & 1,
            max_delay,
            ..Terms::DEFAULT
        },
        origin: Origin::Inherited,
        hops: hops + 1,
    })
}

/// Whether the flow comes from that neighbour, as far as can be told: TCP carries no stamps.
fn comes_from(meter: &Meter, from: NeighborKey) -> bool {
    let unknown = |up: NeighborKey| up.mac == [0; 6] && !meter.is_multicast();
    (meter.upstream()).is_some_and(|up| up.port == from.port && (up == from || unknown(up)))
}

impl Inheritance {
    pub fn set_names(&mut self, names: Vec<String>) {
        self.names = names;
    }

    pub fn preferences(&self) -> &[Preference] {
        &self.preferences
    }

    /// Whether some flows' classes were left out, for want of room.
    pub fn is_full(&self) -> bool {
        self.crowded || self.heard.len() >= MAX_HEARD
    }

    /// Ends the preferences for `flows`, however those were named. Returns how many there were.
    pub fn undo(&mut self, now: Duration, router: &Router, flows: Selector) -> usize {
        let tuples = router.meters().values().map(|meter| meter.entry.tuple);
        let named = Vec::from_iter(tuples.filter(|tuple| flows.matches(tuple)));
        let is_named =
            |p: &mut Preference| p.flows == flows || named.iter().any(|t| p.flows.matches(t));
        self.news = Some(now);
        self.preferences.extract_if(.., is_named).count()
    }

    /// Every router is offered a preference. It is kept where such a flow enters the mesh, and at
    /// the router that was `asked`, in case those before it are too old to take part. Returns whether
    /// it is kept here.
    pub fn prefer(
        &mut self,
        now: Duration,
        router: &Router,
        mut new: Preference,
        asked: bool,
    ) -> bool {
        self.preferences.retain(|old| old.flows != new.flows);
        let enters = |meter: &Meter| router.trunk(meter).entry.rx.sample.from == [0; 6];
        let mut leaving = router.meters().values().filter(|m| m.slot().is_some());
        let fits =
            |meter: &Meter| new.flows.matches(&meter.entry.tuple) && (asked || enters(meter));
        let kept = leaving.any(fits) && self.preferences.len() < MAX_PREFERENCES;
        if kept {
            new.weight = new.weight.clamp(WEIGHTS[0], WEIGHTS[1]);
            self.preferences.push(new);
        }
        self.news = Some(now);
        kept
    }

    pub fn hear(&mut self, now: Duration, router: &Router, mail: &Delivery) {
        for (_, body) in mail.records.iter().filter(|(kind, _)| *kind == kind::TERMS) {
            let Some((id, rest)) = body.split_first_chunk() else {
                continue;
            };
            let id = u64::from_be_bytes(*id);
            if !(router.meters().get(&id)).is_some_and(|meter| comes_from(meter, mail.from)) {
                continue;
            }
            let old = self.heard.remove(&id).map(|(class, _)| class);
            let new = decode(rest).filter(|_| self.heard.len() < MAX_HEARD);
            if new != old {
                self.news.get_or_insert(now + PROMPTLY);
            }
            self.heard
                .extend(new.map(|class| (id, (class, now + LIFE))));
        }
    }

    /// The class that a flow has at this router, and the one that its next hop is told of.
    fn resolve(&self, router: &Router, tuple: &Tuple) -> [Class; 2] {
        let terms = router.classes().terms(tuple);
        let is_own = terms.number != 0;
        let local = Class {
            name: (self.names.get(usize::from(terms.number)).cloned()).unwrap_or_default(),
            terms,
            origin: if is_own { Origin::Own } else { Origin::Default },
            hops: 0,
        };
        let inherited = self.heard.get(&tuple.id()).map(|(class, _)| class.clone());
        let onward = inherited.unwrap_or_else(|| local.clone());
        let mut here = if is_own { local } else { onward.clone() };
        // Nobody else can make this router drop more than its own config allows.
        here.terms.tolerance = here.terms.tolerance.min(terms.tolerance);
        here.terms.format = terms.format;
        let mut classes = [here, onward];
        if let Some(preference) = self.preferences.iter().rfind(|p| p.flows.matches(tuple)) {
            for class in &mut classes {
                if class.origin == Origin::Default {
                    class.name = "preferred".to_owned();
                }
                (class.terms.weight, class.origin) = (preference.weight, Origin::Preferred);
            }
        }
        classes
    }

    pub fn class(&self, router: &Router, tuple: &Tuple) -> Class {
        let [here, _] = self.resolve(router, tuple);
        here
    }

    /// By flow id: the terms that differ from those of this router's config.
    pub fn overrides(&self) -> &BTreeMap<u64, Terms> {
        &self.overrides
    }

    /// When [`Self::update`] should run, besides once an epoch.
    pub fn deadline(&self) -> Option<Duration> {
        self.news
    }

    /// Works out the overrides, and returns what to tell the next hops.
    pub fn update(&mut self, now: Duration, router: &Router) -> Vec<Message> {
        self.news = None;
        (self.preferences).retain(|preference| preference.until.is_none_or(|until| now < until));
        (self.heard).retain(|id, (_, until)| now < *until && router.meters().contains_key(id));
        self.overrides.clear();
        let mut wanted = Vec::new();
        let any = router.classes().len > 0 || self.preferences.len() + self.heard.len() > 0;
        for meter in router.meters().values().take_while(|_| any) {
            let (tuple, tx) = (&meter.entry.tuple, &meter.entry.tx);
            let id = tuple.id();
            if tx.terms.number == 0
                && !self.heard.contains_key(&id)
                && !self.preferences.iter().any(|p| p.flows.matches(tuple))
            {
                continue;
            }
            let [here, onward] = self.resolve(router, tuple);
            if matches!(here.origin, Origin::Inherited | Origin::Preferred) {
                self.overrides.insert(id, here.terms);
            }
            let to = Some(tx.next_hop).filter(|mac| !meter.is_multicast() && *mac != [0; 6]);
            if let Some(slot) = meter.slot()
                && onward.origin != Origin::Default
                && meter.tx_rate >= SPARSE
                && (router.neighbors()).any(|(key, _)| {
                    usize::from(key.port) == slot && to.is_none_or(|mac| mac == key.mac)
                })
            {
                let is_preferred = onward.origin == Origin::Preferred;
                let rank = (is_preferred, meter.byte_rate.0 as u64);
                wanted.push((rank, (slot as u8, to, id), encode(id, &onward)));
            }
        }
        self.crowded = wanted.len() > MAX_TOLD;
        wanted.sort_by_key(|(rank, ..)| std::cmp::Reverse(*rank));
        let wanted = wanted.into_iter().take(MAX_TOLD);
        self.tell(now, wanted.map(|(_, key, body)| (key, body)).collect())
    }

    fn tell(
        &mut self,
        now: Duration,
        mut wanted: BTreeMap<(u8, Option<Mac>, u64), Vec<u8>>,
    ) -> Vec<Message> {
        for key in self.told.keys() {
            (wanted.entry(*key)).or_insert_with(|| key.2.to_be_bytes().to_vec());
        }
        let mut messages = Vec::<Message>::new();
        for (key @ (slot, to, _), body) in wanted {
            let old = self.told.remove(&key).filter(|told| told.body == body);
            let mut told = old.unwrap_or(Told {
                body,
                repeats: REPEATS,
                due: now,
            });
            if told.due <= now {
                told.repeats = told.repeats.saturating_sub(1);
                // On a common beat, so that one message refreshes all of a hop's flows.
                let beat = REFRESH * (now.as_secs() / REFRESH.as_secs() + 1) as u32;
                told.due = if told.repeats > 0 {
                    now + EPOCH / 2
                } else {
                    beat
                };
                let record = (kind::TERMS, told.body.clone());
                match messages.last_mut().filter(|last| {
                    let fits = mail::size(&last.records) + 2 + record.1.len() <= mail::ROOM;
                    (last.slot, last.to) == (slot, to) && fits
                }) {
                    Some(last) => last.records.push(record),
                    None => messages.push(Message {
                        slot,
                        to,
                        records: vec![record],
                    }),
                }
            }
            if told.repeats > 0 || told.body.len() > size_of::<u64>() {
                self.told.insert(key, told);
            }
        }
        messages
    }
}
