//! The router's side of IGMP or MLD on one LAN (RFC 3376 section 6, RFC 3810 section 7), by group
//! and not by source.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use faircast_mesh::odmrp::is_routed_group;

use super::message::{Event, Query, Timing};

/// For each LAN and address family.
pub const MAX_GROUPS: usize = 128;

/// Far shorter than the RFCs' 125 s: a vanished host costs airtime all the way to the source.
const OWN: Timing = Timing {
    robustness: 3,
    interval: Duration::from_secs(20),
};
const RESPONSE: Duration = Duration::from_secs(5);
/// Between the first general queries, and the time that hosts have to answer them.
const STARTUP: Duration = Duration::from_secs(2);
/// The same for the queries that follow a leave.
const LAST_MEMBER: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
struct Group {
    expires: Duration,
    /// When to ask next, while a leave has put the group in doubt.
    ask: Option<Duration>,
    /// Leaves mean nothing while an IGMPv1 host listens (RFC 2236 section 5).
    old_host_until: Duration,
}

/// A router with a lower address, which does the asking.
#[derive(Clone, Copy, Debug)]
struct Elected {
    until: Duration,
    timing: Timing,
    response: Duration,
}

#[derive(Debug)]
pub struct Querier {
    /// This router's address on the LAN, which also says whether this is IGMP or MLD.
    pub address: IpAddr,
    groups: BTreeMap<IpAddr, Group>,
    other: Option<Elected>,
    next_query: Duration,
    startup_queries: u8,
}

impl Querier {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            groups: BTreeMap::new(),
            other: None,
            next_query: Duration::ZERO,
            startup_queries: OWN.robustness,
        }
    }

    /// The groups that have a listener, as of the last [`Self::poll`].
    pub fn groups(&self) -> impl Iterator<Item = IpAddr> {
        self.groups.keys().copied()
    }

    pub fn timing(&self) -> Timing {
        self.other.map_or(OWN, |other| other.timing)
    }

    fn membership_interval(&self) -> Duration {
        let timing = self.timing();
        timing.interval * timing.robustness.into() + self.other.map_or(RESPONSE, |o| o.response)
    }

    /// Events of the other family are ignored.
    pub fn hear(&mut self, now: Duration, event: Event) {
        match event {
            Event::Query(query) => self.hear_query(now, query),
            Event::Join(group) => self.join(now, group, false),
            Event::OldJoin(group) => self.join(now, group, true),
            Event::Leave(group) => {
                if let Some(group) = self.groups.get_mut(&group)
                    && self.other.is_none()
                    && now >= group.old_host_until
                {
                    group.expires = (group.expires).min(now + LAST_MEMBER * OWN.robustness.into());
                    group.ask.get_or_insert(now);
                }
            }
        }
    }

    fn join(&mut self, now: Duration, group: IpAddr, old_host: bool) {
        let has_room = self.groups.len() < MAX_GROUPS || self.groups.contains_key(&group);
        if has_room && is_routed_group(group) && group.is_ipv4() == self.address.is_ipv4() {
            let expires = now + self.membership_interval();
            let group = self.groups.entry(group).or_default();
            (group.expires, group.ask) = (expires, None);
            if old_host {
                group.old_host_until = expires;
            }
        }
    }

    fn hear_query(&mut self, now: Duration, query: Query) {
        // A switch that queries from 0.0.0.0 only stands in for a router (RFC 4541 section 2.1.1).
        let wins = query.from < self.address || self.address.is_unspecified();
        if !wins || query.from.is_unspecified() || query.from.is_ipv4() != self.address.is_ipv4() {
            return;
        }
        let Query { timing, .. } = query;
        let response = match query.group {
            None => query.max_response,
            Some(_) => self.other.map_or(2 * RESPONSE, |other| other.response),
        };
        let elected = Elected {
            until: now + timing.interval * timing.robustness.into() + response / 2,
            timing,
            response,
        };
        if self.other.replace(elected).is_none() {
            // The winner may ask less often than the groups' timers were set for.
            let expires = now + self.membership_interval();
            let certain = self.groups.values_mut().filter(|group| group.ask.is_none());
            certain.for_each(|group| group.expires = expires);
        }
        if let Some(group) = query.group.and_then(|group| self.groups.get_mut(&group))
            && !query.suppress
        {
            let last_member_time = query.max_response * timing.robustness.into();
            group.expires = group.expires.min(now + last_member_time);
        }
    }

    /// Runs the timers, and returns the queries to send.
    pub fn poll(&mut self, now: Duration) -> Vec<Query> {
        self.groups.retain(|_, group| now < group.expires);
        if self.other.take_if(|other| now >= other.until).is_some() {
            (self.next_query, self.startup_queries) = (now, OWN.robustness);
        }
        let query = |group, max_response| Query {
            from: self.address,
            group,
            max_response,
            timing: OWN,
            suppress: false,
        };
        let mut queries = Vec::new();
        if self.other.is_none() && now >= self.next_query {
            let (response, interval) = match self.startup_queries {
                0 => (RESPONSE, OWN.interval),
                1 => (STARTUP, OWN.interval),
                _ => (STARTUP, STARTUP),
            };
            self.startup_queries = self.startup_queries.saturating_sub(1);
            self.next_query = now + interval;
            queries.push(query(None, response));
        }
        for (&address, group) in &mut self.groups {
            if group.ask.is_some_and(|ask| now >= ask) {
                group.ask = Some(now + LAST_MEMBER);
                queries.push(query(Some(address), LAST_MEMBER));
            }
        }
        queries
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const GROUP: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 1, 2, 3));

    /// The seconds at which a router at 10.0.0.5 asked in general and about the group, and the
    /// last at which the group had a listener.
    fn run(events: &[(u64, Event)], seconds: u64) -> (Vec<u64>, Vec<u64>, Option<u64>) {
        let mut querier = Querier::new([10, 0, 0, 5].into());
        let (mut general, mut specific, mut last) = (Vec::new(), Vec::new(), None);
        for second in 0..seconds {
            let now = Duration::from_secs(second);
            for (_, event) in events.iter().filter(|(at, _)| *at == second) {
                querier.hear(now, *event);
            }
            for query in querier.poll(now) {
                match query.group {
                    None => general.push(second),
                    Some(_) => specific.push(second),
                }
            }
            last = querier.groups().next().map(|_| second).or(last);
        }
        (general, specific, last)
    }

    fn query(from: [u8; 4], group: Option<IpAddr>, suppress: bool) -> Event {
        Event::Query(Query {
            from: from.into(),
            group,
            max_response: Duration::from_secs(if group.is_some() { 1 } else { 10 }),
            timing: Timing::DEFAULT,
            suppress,
        })
    }

    #[test]
    fn a_host_that_vanishes_is_forgotten() {
        let expected = (vec![0, 2, 4, 24, 44, 64], vec![], Some(65));
        assert_eq!(run(&[(1, Event::Join(GROUP))], 80), expected);
    }

    #[test]
    fn a_leave_is_checked_and_then_believed() {
        let (join, leave) = (Event::Join(GROUP), Event::Leave(GROUP));
        let (_, asked, last) = run(&[(1, join), (10, leave), (11, leave)], 30);
        assert_eq!((asked, last), (vec![10, 11, 12], Some(12)));
        let (_, asked, last) = run(&[(1, join), (10, leave), (11, join)], 30);
        assert_eq!((asked, last), (vec![10], Some(29)));
        let (_, asked, last) = run(&[(1, Event::OldJoin(GROUP)), (10, leave)], 30);
        assert_eq!((asked, last), (vec![], Some(29)));
    }

    #[test]
    fn a_lower_address_queries_until_it_falls_silent() {
        let events = [
            (1, Event::Join(GROUP)),
            (10, query([10, 0, 0, 1], None, false)),
        ];
        let (general, _, last) = run(&events, 280);
        assert_eq!((general, last), (vec![0, 2, 4, 265, 267, 269], Some(269)));
        for loser in [[10, 0, 0, 9], [0; 4]] {
            assert_eq!(run(&[(10, query(loser, None, false))], 30).0, [0, 2, 4, 24]);
        }
    }

    #[test]
    fn leaves_are_left_to_the_elected_router() {
        for (suppress, until) in [(false, 12), (true, 29)] {
            let events = [
                (0, query([10, 0, 0, 1], None, false)),
                (1, Event::Join(GROUP)),
                (5, Event::Leave(GROUP)),
                (11, query([10, 0, 0, 1], Some(GROUP), suppress)),
            ];
            assert_eq!(run(&events, 30), (vec![], vec![], Some(until)));
        }
    }

    #[test]
    fn only_so_many_routed_groups_are_kept() {
        let mut querier = Querier::new([10, 0, 0, 5].into());
        let strays = ["224.0.0.251", "10.0.0.1", "ff05::3"].map(|a| a.parse().unwrap());
        let many = (0..=255).map(|last| IpAddr::from([239, 0, 0, last]));
        for group in strays.into_iter().chain(many.clone()) {
            querier.hear(Duration::ZERO, Event::Join(group));
        }
        assert!(querier.groups().eq(many.take(MAX_GROUPS)));
    }
}
