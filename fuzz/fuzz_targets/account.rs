//! What routers tell of themselves in a survey, with the graph and the traces made from it.

#![no_main]

use faircast::agent::operator::account::{Account, Detail, Head, Link, Seen};
use faircast::agent::operator::topology::Topology;
use faircast::agent::operator::{graph, past, trace};
use faircast::snapshot::State;
use faircast::snapshot::mesh::Harm;
use faircast_fuzz::{assert_survives_json, step, steps};
use faircast_mesh::operator::{MAX_REPLY, Origin, Selector};

faircast_fuzz::target!([seed()], check);

/// Three routers in a row, with a flow that suffers and one that yields.
fn seed() -> Vec<u8> {
    let mac = |number: u8| [2, 0, 0, 0, 0, number];
    let account = |n: u8| {
        let link = |other| Link {
            from: mac(other),
            address: Some([10, 0, 0, other].into()),
            loss: Some(0.1),
            delay_ms: Some(40.0),
            bottleneck: true,
        };
        let flow = |(id, state)| Seen {
            id,
            source: ([10, 0, 0, 1], 4000).into(),
            destination: ([10, 0, 0, 3], 5000).into(),
            class: "default".to_owned(),
            origin: Origin::Default,
            weight: 256,
            state,
            rate_bps: 1_000_000,
            from: n.checked_sub(1).map(mac),
            to: (n < 2).then(|| mac(n + 1)),
            loss: Some(0.1),
            delay_ms: Some(40.0),
            harm: Harm::Queue,
            path_loss: Some(0.2),
            copied: Some(true),
            taken: 0.1,
            asked_by: Some(mac(2)),
            wanted: id == 1,
            detail: Detail::default(),
        };
        let links = Vec::from_iter((0..3).filter(|other| n.abs_diff(*other) == 1).map(link));
        let head = Head {
            name: format!("r{n}"),
            macs: vec![mac(n)],
            neighbors: links.len() as u32,
            ..Head::default()
        };
        let flows = [(1, State::Suffering), (2, State::Ok)].map(flow).into();
        Account {
            head,
            links,
            flows,
            ..Account::default()
        }
    };
    (0..3)
        .flat_map(|n| step(0, 0, &account(n).encode()))
        .collect()
}

fn check(script: &[u8]) {
    let accounts = Vec::from_iter(steps(script).filter_map(|step| Account::decode(step.bytes)));
    for account in &accounts {
        assert!(account.encode().len() <= MAX_REPLY);
    }
    let topology = Topology::new(accounts);
    if topology.routers.is_empty() {
        return;
    }
    topology.is_whole();
    assert_survives_json(graph::graph(&topology));
    assert_survives_json(past::trend(&topology, 1 << 30, None).history);
    assert_survives_json(topology.progress());
    if let Ok(trace) = trace::trace(&topology, Selector::Id(1)) {
        assert_survives_json(trace);
    }
    if let Ok(preferred) = trace::preferred(&topology, Selector::Id(1), false) {
        assert_survives_json(preferred);
    }
}
