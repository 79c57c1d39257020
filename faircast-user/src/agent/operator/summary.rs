//! What FairCast is doing across the mesh, for whom, and what the operator can do next.

use faircast_mesh::Mode;

use super::topology::Topology;
use crate::snapshot::State;
use crate::snapshot::mesh::{Graph, MeshFlow};

/// Routers, hops or flows that a sentence names before it counts the rest.
const NAMED: usize = 3;

fn list(names: &[String]) -> String {
    match names.split_at_checked(NAMED) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

pub fn summary(topology: &Topology, graph: &Graph) -> Vec<String> {
    let routers = 0..topology.routers.len();
    let policy = |at: usize| topology.routers[at].head.policy;
    let observers = routers
        .clone()
        .filter(|&at| policy(at).is_some_and(|p| p.mode == Mode::Observe));
    let observers = Vec::from_iter(observers.map(|at| topology.label(at)));
    let only_observes = observers.len() == routers.len();
    let mut sentences = vec![match &observers[..] {
        [] => "FairCast is enforcing.".to_owned(),
        _ if only_observes => {
            "FairCast is only observing: it measures, and drops nothing.".to_owned()
        }
        some => format!(
            "The routers are in different modes: FairCast only observes at {}.",
            list(some)
        ),
    }];
    if routers
        .clone()
        .any(|at| policy(at).is_some_and(|policy| policy.trial))
    {
        sentences.push("A trial is switching the mode in turns.".to_owned());
    }

    let hops = routers.flat_map(|at| topology.bottlenecks(at).map(move |link| (link.from, at)));
    let hop = |(from, at)| format!("from {} to {}", topology.name(from), topology.label(at));
    let hops = Vec::from_iter(hops.map(hop));
    let flows = |fits: fn(&MeshFlow) -> bool| {
        let fitting = graph.flows.iter().filter(|flow| fits(flow));
        Vec::from_iter(fitting.map(|flow| format!("{} > {}", flow.source, flow.destination)))
    };
    let protected = flows(|flow| flow.protected);
    let yielding = flows(|flow| matches!(flow.state, State::Yielding | State::Slowed));
    let harmed = flows(|flow| matches!(flow.state, State::Suffering | State::Tolerating));
    let facts = [
        ("More is offered than the air can carry", &hops[..]),
        (
            "FairCast keeps that queue short, to protect",
            if only_observes { &[] } else { &protected },
        ),
        ("FairCast takes from", &yielding),
        ("Packets are lost or late for", &harmed),
    ];
    let facts = facts.into_iter().filter(|(_, names)| !names.is_empty());
    sentences.extend(facts.map(|(what, names)| format!("{what} {}.", list(names))));

    let is_short = !hops.is_empty() || !yielding.is_empty();
    let next = match () {
        () if is_short && only_observes => {
            "Next: `faircastctl trial` shows what enforcing would change."
        }
        () if is_short => {
            "Next: lower the senders' rates, as `faircastctl advise` can, or favour a flow with \
             `faircastctl prefer`."
        }
        () if !harmed.is_empty() => {
            "Next: `faircastctl trace` finds the bad hop, and says what harms it."
        }
        () => "No flow suffers or yields, so there is nothing to do.",
    };
    sentences.push(next.to_owned());
    sentences
}
