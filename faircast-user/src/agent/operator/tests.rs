//! Traces and graphs from accounts made by hand.

use faircast_common::Mac;
use faircast_mesh::Mode;
use faircast_mesh::operator::{Origin, Selector};

use super::account::{Account, Detail, Head, Link, Policy, Seen};
use super::graph::graph;
use super::history::record::{Peer, Record};
use super::past;
use super::topology::Topology;
use super::trace::{preferred, trace};
use crate::snapshot::State;
use crate::snapshot::history::Kind;
use crate::snapshot::mesh::Harm;

const CAMERA: Selector = Selector::Id(1);

fn mac(number: u8) -> Mac {
    [2, 0, 0, 0, 0, number]
}

pub fn seen(id: u32, rate_bps: u64, from: Option<u8>, to: Option<u8>) -> Seen {
    Seen {
        id,
        source: ([10, 0, 0, id as u8], 4000).into(),
        destination: ([10, 0, 9, 9], 5000).into(),
        class: "default".to_owned(),
        origin: Origin::Default,
        weight: 256,
        state: State::Ok,
        rate_bps,
        from: from.map(mac),
        to: to.map(mac),
        loss: from.map(|_| 0.0),
        delay_ms: from.map(|_| 1.0),
        harm: Harm::Noise,
        path_loss: from.map(|_| 0.0),
        taken: 0.0,
        asked_by: None,
        wanted: id == 1,
        copied: None,
        detail: Detail {
            ends: to.is_none(),
            ..Detail::default()
        },
    }
}

/// Routers r0 to r5 in a row. A camera goes from r0 to r3, and a hog from r3 to r4.
fn chain() -> Vec<Account> {
    let router = |n: u8| {
        let neighbors = (0..6_u8).filter(|other| other.abs_diff(n) == 1);
        let links = Vec::from_iter(neighbors.map(|other| Link {
            from: mac(other),
            address: Some([10, 1, 1, other].into()),
            loss: None,
            delay_ms: None,
            bottleneck: false,
        }));
        let camera =
            (n <= 3).then(|| seen(1, 1_000_000, n.checked_sub(1), (n < 3).then_some(n + 1)));
        let hog = (n == 3).then(|| seen(2, 8_000_000, None, Some(4)));
        let head = Head {
            name: format!("r{n}"),
            macs: vec![mac(n)],
            neighbors: links.len() as u32,
            policy: Some(Policy::default()),
            ..Head::default()
        };
        let flows = camera.into_iter().chain(hog).collect();
        Account {
            head,
            links,
            flows,
            ..Account::default()
        }
    };
    (0..6).map(router).collect()
}

fn labels(routers: Vec<Account>) -> Vec<String> {
    let hops = trace(&Topology::new(routers), CAMERA)
        .unwrap()
        .hops
        .into_iter();
    Vec::from_iter(hops.map(|hop| hop.label + if hop.answered { "" } else { "?" }))
}

#[test]
fn the_verdict_names_the_hop_the_cause_and_the_rivals() {
    const HOG: &str =
        "; the heaviest rival is 10.0.0.2:4000 > 10.0.9.9:5000 (8.00 Mbit/s from r3).";
    let verdict = |at: usize, change: fn(&mut Seen)| {
        let mut routers = chain();
        let seen = &mut routers[at].flows[0];
        seen.state = if at == 0 {
            State::Yielding
        } else {
            State::Suffering
        };
        change(seen);
        let verdict = trace(&Topology::new(routers), CAMERA).unwrap().verdict;
        verdict.replace(HOG, " + hog")
    };
    assert_eq!(
        verdict(1, |seen| seen.state = State::Ok),
        "No hop harms the flow."
    );
    assert_eq!(
        verdict(1, |seen| seen.loss = Some(0.15)),
        "The hop from r0 to r1 loses 15% to noise + hog"
    );
    assert_eq!(
        verdict(2, |seen| (seen.loss, seen.harm) =
            (Some(0.2), Harm::Collisions)),
        "The hop from r1 to r2 loses 20% to collisions + hog"
    );
    assert_eq!(
        verdict(3, |seen| (seen.delay_ms, seen.harm) =
            (Some(900.0), Harm::Queue)),
        "The hop from r2 to r3 loses 0% and adds 900 ms in a queue + hog"
    );
    assert_eq!(
        verdict(0, |seen| (seen.taken, seen.asked_by) = (0.3, Some(mac(4)))),
        "The flow is yielding 30% at r0, because r4 is short of air + hog"
    );
}

#[test]
fn a_request_that_was_passed_back_is_put_down_to_whoever_made_it() {
    let mut routers = chain();
    (routers[0].flows[0].taken, routers[0].flows[0].state) = (0.3, State::Yielding);
    for (at, asker) in [(0, 1), (1, 2), (2, 5)] {
        routers[at].flows[0].asked_by = Some(mac(asker));
    }
    let verdict = trace(&Topology::new(routers), CAMERA).unwrap().verdict;
    assert!(
        verdict.contains("30% at r0, because r5 is short"),
        "{verdict}"
    );
}

#[test]
fn a_path_is_in_order_whoever_asks_and_has_gaps_for_the_silent() {
    let mut routers = chain();
    routers.reverse();
    assert!(Topology::new(routers.clone()).is_whole());
    assert_eq!(labels(routers.clone()), ["r0", "r1", "r2", "r3"]);
    let without = |name| Vec::from_iter(routers.iter().filter(|r| r.head.name != name).cloned());
    assert!(!Topology::new(without("r1")).is_whole());
    assert_eq!(labels(without("r1")), ["r0", "10.1.1.1?", "r2", "r3"]);
    assert_eq!(labels(without("r0")), ["10.1.1.0?", "r1", "r2", "r3"]);
    assert_eq!(labels(without("r3")), ["r0", "r1", "r2", "10.1.1.3?"]);

    // A routing loop ends, and leaves nobody out.
    routers[2].flows[0].to = Some(mac(0));
    assert_eq!(labels(routers).len(), 4);
}

#[test]
fn the_graph_flags_the_routers_that_are_unlike_most() {
    let mut routers = chain();
    (routers[0].head.classes, routers[2].head.version) = (7, "9".to_owned());
    routers[3].head.policy = Some(Policy {
        mode: Mode::Observe,
        ..Policy::default()
    });
    routers[4].head.policy = None;
    let graph = graph(&Topology::new(routers));
    let differs = graph
        .nodes
        .iter()
        .map(|node| node.properties.differs.concat());
    assert_eq!(
        Vec::from_iter(differs),
        ["classes", "", "version", "mode", "", ""]
    );
    assert_eq!((graph.links.len(), graph.flows.len()), (10, 2));
    assert!(graph.summary[0].ends_with("only observes at r3."));
}

#[test]
fn a_preference_says_where_it_holds_and_where_it_does_not() {
    let mut routers = chain();
    assert!(preferred(&Topology::new(routers.clone()), CAMERA, false).is_err());
    (routers[0].head.preferences, routers[2].flows[0].origin) = (1, Origin::Own);
    let done = preferred(&Topology::new(routers), CAMERA, false).unwrap();
    assert_eq!([done.routers, done.overruled_at], [["r0"], ["r2"]]);
}

#[test]
fn no_reply_can_upset_the_asker() {
    let mut rng = fastrand::Rng::with_seed(1);
    let garbled = |account: &Account| {
        let mut bytes = account.encode();
        for _ in 0..rng.u8(..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = rng.u8(..) >> rng.u8(..8);
        }
        Account::decode(&bytes)
    };
    let accounts = Vec::from_iter(chain().iter().cycle().take(12_000).filter_map(garbled));
    assert!(accounts.len() > 6000);
    for routers in accounts.chunks(7) {
        let topology = Topology::new(routers.to_vec());
        let graph = graph(&topology);
        past::trend(&topology, 1 << 30, None);
        let is_node = |id: &String| graph.nodes.iter().any(|node| node.id == *id);
        assert!(
            graph
                .links
                .iter()
                .all(|link| is_node(&link.source) && is_node(&link.target))
        );
        let is_seen = routers.iter().flat_map(|r| &r.flows).any(|f| f.id == 1);
        let has_path = trace(&topology, CAMERA).is_ok_and(|trace| !trace.hops.is_empty());
        assert_eq!(has_path, is_seen);
    }
}

#[test]
fn a_figure_that_json_cannot_hold_costs_its_item_and_no_more() {
    for figure in [f32::NAN, f32::INFINITY, f32::MAX] {
        let mut account = chain()[1].clone();
        account.links[0].delay_ms = Some(figure);
        account.flows[0].taken = figure;
        let read = Account::decode(&account.encode()).unwrap();
        assert_eq!(read.links.len(), account.links.len() - 1);
        assert_eq!(read.flows.len(), account.flows.len() - 1);
    }
}

#[test]
fn a_flow_that_yields_points_to_its_bottleneck_and_is_not_all_delivered() {
    let mut routers = chain();
    let source = &mut routers[0].flows[0];
    (source.state, source.taken, source.asked_by) = (State::Yielding, 0.35, Some(mac(2)));
    routers[2].links[0].bottleneck = true;
    let topology = Topology::new(routers);
    let trace = trace(&topology, CAMERA).unwrap();
    assert!(
        trace
            .verdict
            .contains("35% at r0, because the hop from r1 to r2 is a bottleneck")
    );
    assert_eq!((trace.bad_hop, trace.flow.delivered), (Some(2), Some(0.65)));
    let graph = graph(&topology);
    assert!(graph.links[0].properties.bottleneck && graph.flows[0].protected);
    assert!(
        graph.summary[1].ends_with("from r1 to r2."),
        "{:?}",
        graph.summary
    );
}

#[test]
fn the_verdict_says_no_harm_exactly_when_the_state_does() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut routers = chain();
        let seen = &mut routers[rng.usize(..4)].flows[0];
        seen.state = State::ALL[rng.usize(..5)];
        seen.loss = Some([0.0, 0.03, 0.2][rng.usize(..3)]);
        seen.taken = 0.3 * f32::from(seen.state < State::Ok && rng.bool());
        if rng.bool() {
            routers.remove(rng.usize(1..4));
        }
        let trace = trace(&Topology::new(routers), CAMERA).unwrap();
        assert_eq!(
            trace.verdict.starts_with("No hop"),
            trace.flow.state == State::Ok,
            "{trace:?}"
        );
    }
}

#[test]
fn a_flow_without_stamps_comes_from_its_first_router_whoever_asks() {
    let mut routers = chain();
    for seen in routers.iter_mut().flat_map(|router| &mut router.flows) {
        seen.from = None;
    }
    for asker in 0..4 {
        routers.swap(0, asker);
        assert_eq!(
            trace(&Topology::new(routers.clone()), CAMERA)
                .unwrap()
                .flow
                .at,
            "r0"
        );
    }
}

#[test]
fn an_item_of_an_older_router_is_read_without_its_newer_fields() {
    let link = Link {
        bottleneck: true,
        ..chain()[1].links[0].clone()
    };
    let bytes = postcard::to_allocvec(&link).unwrap();
    let old: Link = postcard::from_bytes(&bytes[..bytes.len() - 1]).unwrap();
    assert_eq!((old.address, old.bottleneck), (link.address, false));
}

#[test]
fn a_history_is_in_order_by_the_askers_clock_and_says_what_it_lacks() {
    let gone = Peer {
        mac: mac(9),
        address: Some([10, 9, 9, 9].into()),
    };
    let went = |age| Record {
        time: age,
        ..Record::new(Kind::Went, Some(gone))
    };
    let mut routers = chain();
    (routers[1].incidents, routers[2].incidents) = (vec![went(50)], vec![went(70); 100]);
    routers[2].head.policy = Some(Policy {
        incidents: 100,
        ..Policy::default()
    });
    routers[4].head.policy = None;
    routers.pop();
    let replies = routers
        .iter()
        .filter_map(|account| Account::decode(&account.encode()));
    let topology = Topology::new(replies.collect());
    let history = past::history(&topology, 1000, None);
    let (last, told) = (&history.incidents[0], history.incidents.len() - 1);
    assert_eq!((history.incidents[told].time, last.time), (930, 950));
    assert_eq!(last.text, "10.9.9.9 went out of reach of r1");
    let gaps = [
        &format!("r2 has {} lesser", 100 - told),
        "r4 is too old",
        "10.1.1.5 is old or silent",
    ];
    assert_eq!(history.gaps.len(), gaps.len());
    assert!(
        history
            .gaps
            .iter()
            .zip(gaps)
            .all(|(gap, start)| gap.starts_with(start))
    );
    let node = graph(&topology).nodes.pop().unwrap();
    assert_eq!(
        (&*node.label, node.properties.gone_s),
        ("10.9.9.9", Some(50))
    );
}
