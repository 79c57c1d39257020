//! Which neighbour each bridged host lies behind.
//!
//! A bridged frame bears its hosts' addresses, and not the routers'. So each router lists the hosts
//! behind it. The kernel then takes such a host for that neighbour, and the law sees only the neighbour.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::{MAX_HOSTS, MAX_PORTS, NeighborKey};
use faircast_common::flow::Flow;
use faircast_common::report::kind;
use faircast_mesh::mail::{self, Delivery, Message};

const PER_RECORD: usize = u8::MAX as usize / size_of::<Mac>();
/// A list is one report, so that it replaces the one before as a whole.
pub const MAX_LISTED: usize = mail::ROOM / (2 + size_of::<[Mac; PER_RECORD]>()) * PER_RECORD;
/// As often as a quiet router reports, and kept for as long as a silent one is.
const REPEAT: Duration = Duration::from_secs(8);
const HOLD: Duration = Duration::from_secs(36);
/// News goes out twice, this far apart, because broadcasts get lost.
const NEWS_GAP: Duration = Duration::from_secs(1);
const NEWS_SENDS: u8 = 2;

#[derive(Default)]
struct OwnList {
    hosts: BTreeSet<Mac>,
    sent: Option<Duration>,
    news_owed: u8,
}

#[derive(Default)]
pub struct Hosts {
    /// By slot.
    own: [OwnList; MAX_PORTS],
    /// For each host, the neighbour that listed it last, and when.
    behind: BTreeMap<NeighborKey, (Mac, Duration)>,
    neighbors: BTreeSet<NeighborKey>,
}

impl Hosts {
    /// No more than [`MAX_LISTED`], and none for a port that is in no bridge.
    pub fn set_own(&mut self, slot: u8, hosts: BTreeSet<Mac>) {
        let own = &mut self.own[usize::from(slot)];
        if own.hosts != hosts {
            (own.hosts, own.news_owed) = (hosts, NEWS_SENDS);
        }
    }

    pub fn hear(&mut self, now: Duration, Delivery { from, records, .. }: &Delivery) {
        let lists = records.iter().filter(|(kind, _)| *kind == kind::HOSTS);
        if lists.clone().next().is_none() {
            return;
        }
        (self.behind).retain(|host, (router, _)| (host.port, *router) != (from.port, from.mac));
        let hosts = lists.flat_map(|(_, body)| body.as_chunks().0);
        let is_station = |mac: &&Mac| mac[0] & 1 == 0 && **mac != Mac::default();
        for &mac in hosts.filter(is_station).take(MAX_LISTED) {
            let host = NeighborKey { mac, ..*from };
            let has_room =
                self.behind.len() < MAX_HOSTS as usize || self.behind.contains_key(&host);
            if has_room && !self.neighbors.contains(&host) {
                self.behind.insert(host, (from.mac, now));
            }
        }
    }

    /// Once an epoch. Returns the lists to send.
    pub fn update(&mut self, now: Duration, neighbors: BTreeSet<NeighborKey>) -> Vec<Message> {
        for new in neighbors.difference(&self.neighbors) {
            let own = &mut self.own[usize::from(new.port)];
            if !own.hosts.is_empty() {
                own.news_owed = NEWS_SENDS;
            }
        }
        // Nobody can claim a neighbour's own address.
        (self.behind).retain(|host, (_, heard)| now < *heard + HOLD && !neighbors.contains(host));
        self.neighbors = neighbors;
        let lists = (0..).zip(&mut self.own);
        lists
            .filter_map(|(slot, own)| own.tell(now, slot))
            .collect()
    }

    /// Gives each host its neighbour's entry in the kernel's table.
    pub fn add_to<T: Copy>(&self, table: &mut BTreeMap<NeighborKey, T>) {
        for (&host, &(mac, _)) in &self.behind {
            if let Some(&entry) = table.get(&NeighborKey { mac, ..host }) {
                table.entry(host).or_insert(entry);
            }
        }
    }

    /// The flow, with the routers before and after this one in the place of their hosts.
    pub fn between_routers<'a>(&self, flow: &'a Flow) -> Cow<'a, Flow> {
        // A flow counts its ports from 1.
        let router = |mac, port: u8| {
            let port = u16::from(port).checked_sub(1)?;
            Some(self.behind.get(&NeighborKey { mac, port })?.0)
        };
        let mut flow = Cow::Borrowed(flow);
        if let Some(before) = router(flow.rx.sample.from, flow.rx.port) {
            flow.to_mut().rx.sample.from = before;
        }
        if let Some(after) = router(flow.tx.next_hop, flow.tx.port) {
            flow.to_mut().tx.next_hop = after;
        }
        flow
    }
}

impl OwnList {
    fn tell(&mut self, now: Duration, slot: u8) -> Option<Message> {
        let gap = match self.news_owed {
            0 if self.hosts.is_empty() => return None,
            0 => REPEAT,
            _ => NEWS_GAP,
        };
        if self.sent.is_some_and(|sent| now < sent + gap) {
            return None;
        }
        (self.sent, self.news_owed) = (Some(now), self.news_owed.saturating_sub(1));
        let hosts = Vec::from_iter(self.hosts.iter().copied());
        let mut bodies = Vec::from_iter(hosts.chunks(PER_RECORD).map(<[Mac]>::concat));
        // An empty list withdraws the last.
        bodies.resize(bodies.len().max(1), Vec::new());
        Some(Message {
            slot,
            to: None,
            records: bodies.into_iter().map(|body| (kind::HOSTS, body)).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn key(number: usize) -> NeighborKey {
        let [.., high, low] = number.to_be_bytes();
        let mac = [2, 0, 0, 0, high, low];
        NeighborKey { mac, port: 0 }
    }

    /// What the router `from` sends first about `hosts`.
    fn list(from: usize, hosts: impl IntoIterator<Item = usize>) -> Delivery {
        let mut sender = Hosts::default();
        sender.set_own(0, [[6; 6]].into());
        sender.set_own(0, hosts.into_iter().map(|host| key(host).mac).collect());
        let records = sender.update(SECOND, BTreeSet::new()).remove(0).records;
        assert!(mail::size(&records) <= mail::ROOM);
        Delivery {
            from: key(from),
            authenticated: false,
            records,
        }
    }

    fn next_hop(hosts: &Hosts, host: usize) -> Mac {
        let mut flow = Flow::default();
        (flow.tx.port, flow.tx.next_hop) = (1, key(host).mac);
        hosts.between_routers(&flow).tx.next_hop
    }

    #[test]
    fn a_host_follows_the_latest_list_until_that_is_withdrawn_or_old() {
        let (mut hosts, neighbors) = (Hosts::default(), BTreeSet::from([key(1), key(2)]));
        hosts.update(SECOND, neighbors.clone());
        hosts.hear(SECOND, &list(1, [2, 10, 11, 12]));
        hosts.hear(SECOND, &list(2, [11]));
        let mut table = BTreeMap::from([(key(1), 1400), (key(2), 1500)]);
        hosts.add_to(&mut table);
        assert_eq!([2, 10, 11].map(|n| table[&key(n)]), [1500, 1400, 1500]);
        assert_eq!(
            [2, 10, 11].map(|n| next_hop(&hosts, n)),
            [2, 1, 2].map(|n| key(n).mac)
        );

        hosts.hear(SECOND, &list(1, []));
        assert_eq!(
            [10, 11].map(|n| next_hop(&hosts, n)),
            [10, 2].map(|n| key(n).mac)
        );
        hosts.update(SECOND + HOLD, neighbors);
        assert_eq!(next_hop(&hosts, 11), key(11).mac);
    }

    #[test]
    fn lists_cannot_outgrow_the_kernels_table() {
        let mut hosts = Hosts::default();
        for from in 1..20 {
            hosts.hear(SECOND, &list(from, (1000 * from..).take(MAX_LISTED)));
        }
        assert_eq!(hosts.behind.len(), MAX_HOSTS as usize);
    }

    #[test]
    fn only_a_bridged_port_sends_lists_and_news_goes_twice() {
        let mut hosts = Hosts::default();
        hosts.set_own(0, [key(10).mac].into());
        let mut sent = Vec::new();
        for second in 0..25 {
            let newcomers = [key(1), NeighborKey { port: 1, ..key(2) }];
            let neighbors = newcomers.into_iter().filter(|_| second >= 12).collect();
            let lists = hosts.update(second * SECOND, neighbors);
            sent.extend(lists.iter().map(|list| (second, list.slot)));
        }
        assert_eq!(sent, [0, 1, 9, 12, 13, 21].map(|second| (second, 0)));
    }
}
