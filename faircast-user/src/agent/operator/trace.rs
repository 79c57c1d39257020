//! One flow's path, put together from the routers' accounts, and what harms it.

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, ensure};
use faircast_base::text::bitrate;
use faircast_common::Mac;
use faircast_mesh::operator::{Origin, Selector};

use super::account::Seen;
use super::topology::{Sights, Topology, rate};
use crate::snapshot::mesh::{Harm, Hop, MeshFlow, Preferred, Trace};
use crate::snapshot::units::{millis, percent};
use crate::snapshot::{LATE_MS, NOTICEABLE, State, round};

/// A hop that does less harm than this much loss is not blamed.
const HARMLESS: f32 = NOTICEABLE / 2.0;
/// A radio disturbs others about twice as far as it reaches.
const REACH: u8 = 2;
const MAX_RIVALS: usize = 3;
/// The worst so many of the flows that fit a question are listed.
const MAX_LISTED: usize = 64;
/// A flow with less than this share of the traced one's rate is no rival.
const SLIGHT: u64 = 4;

/// A router by one of its MACs, the one before it, and what it saw, if it answered.
struct Step<'a> {
    port: Mac,
    from: Option<Mac>,
    seen: Option<&'a Seen>,
}

fn wanted(topology: &Topology, selector: Selector) -> Result<Vec<Vec<(usize, &Seen)>>> {
    let mut flows = topology.flows();
    let fits = |seen: &Seen| selector.fits(seen.id, [seen.source, seen.destination]);
    flows.retain(|sights| fits(sights[0].1));
    flows.truncate(MAX_LISTED);
    let (answered, silent) = (topology.routers.len(), topology.silent.len());
    ensure!(
        !flows.is_empty(),
        "no router has seen a flow {selector} in the last 10 s ({answered} answered, {silent} did \
         not); `faircastctl flows` and `faircastctl mesh` list the flows"
    );
    Ok(flows)
}

fn path<'a>(topology: &Topology, sights: &Sights<'a>) -> Vec<Step<'a>> {
    let port = |at| topology.port(at);
    let before = |sight: &(usize, &Seen)| topology.before(sights, *sight);
    let parent = |sight: &(usize, &Seen)| {
        let parent = before(sight).and_then(|mac| topology.owner(mac));
        parent.filter(|parent| sights.iter().any(|(at, _)| at == parent))
    };
    // First the source, then what follows a gap, and last whatever a loop has hidden.
    let mut stack = sights.to_vec();
    stack.sort_by_key(|sight| {
        (
            parent(sight).is_none(),
            before(sight).is_none(),
            sight.1.to.is_some(),
        )
    });
    let (mut steps, mut done) = (Vec::<Step>::new(), BTreeSet::new());
    while let Some(sight @ (at, seen)) = stack.pop() {
        if !done.insert(at) {
            continue;
        }
        let from = before(&sight);
        let gap = |port, from| Step {
            port,
            from,
            seen: None,
        };
        if let Some(mac) = from.filter(|_| parent(&sight).is_none())
            && !steps
                .iter()
                .any(|step| topology.id(step.port) == topology.id(mac))
        {
            steps.push(gap(mac, None));
        }
        steps.push(Step {
            port: port(at),
            from,
            seen: Some(seen),
        });
        let next = seen.to.filter(|to| topology.silent.contains(to));
        steps.extend(next.map(|to| gap(to, Some(port(at)))));
        stack.extend(sights.iter().filter(|other| parent(other) == Some(at)));
    }
    steps
}

/// The hop that harms a flow most, if its routers say that it is harmed and one hop accounts for that.
fn worst_hop(steps: &[Step]) -> Option<usize> {
    steps
        .iter()
        .find(|step| step.seen.is_some_and(Seen::is_harmed))?;
    let lost = steps
        .iter()
        .filter_map(|step| step.seen?.path_loss)
        .fold(0.0, f32::max);
    let harms = (0..steps.len()).filter_map(|index| {
        let seen = steps[index].seen?;
        let lateness = NOTICEABLE * seen.delay_ms.unwrap_or(0.0) / (LATE_MS / 2.0);
        let harm = seen.loss.unwrap_or(0.0).max(lateness);
        // A little loss may cost a video many frames, and a class may allow less queueing than
        // would harm others.
        let loses_most = lost > 0.0 && seen.loss > Some(lost / 2.0);
        (harm > HARMLESS || loses_most || seen.is_harmed() && seen.harm == Harm::Queue)
            .then_some((harm, index))
    });
    Some(harms.max_by(|a, b| a.0.total_cmp(&b.0))?.1)
}

/// The router that takes most of it.
fn holder(steps: &[Step]) -> Option<usize> {
    let held = (0..steps.len()).filter_map(|index| {
        let seen = steps[index].seen.filter(|seen| seen.is_held())?;
        Some((seen.taken, index))
    });
    Some(held.rev().max_by(|a, b| a.0.total_cmp(&b.0))?.1)
}

/// Whom the first of `steps` yields for. The routers after it may only be passing a request back.
fn asker(topology: &Topology, steps: &[Step]) -> Option<Mac> {
    let asked = |step: &Step| step.seen?.asked_by;
    let further = |asker: Mac, step: &Step| match asked(step) {
        Some(next) if topology.id(asker) == topology.id(step.port) => next,
        _ => asker,
    };
    Some(steps[1..].iter().fold(asked(&steps[0])?, further))
}

/// Of the first of `steps`.
fn rivals(topology: &Topology, flow: &Sights, steps: &[Step]) -> Vec<MeshFlow> {
    let ends = [Some(steps[0].port), steps[0].from, asker(topology, steps)]
        .into_iter()
        .flatten();
    let near = topology.around(ends.filter_map(|mac| topology.owner(mac)), REACH);
    let mut rivals = topology.flows();
    rivals.retain(|other| {
        other[0].1.id != flow[0].1.id
            && rate(other) >= rate(flow) / SLIGHT
            && other.iter().any(|(at, _)| near.contains(at))
    });
    rivals.sort_by_key(|other| u64::MAX - rate(other));
    let heaviest = rivals.iter().take(MAX_RIVALS);
    heaviest.map(|other| topology.flow(other)).collect()
}

/// What the first of `steps` does to the flow.
fn blame(topology: &Topology, steps: &[Step], cause: Harm) -> Option<String> {
    let (step, seen) = (&steps[0], steps[0].seen?);
    let here = topology.name(step.port);
    let from = step
        .from
        .map(|from| format!("from {} ", topology.name(from)));
    let hop = format!("The hop {}to {here}", from.unwrap_or_default());
    let (loss, delay) = (
        percent(seen.loss.unwrap_or(0.0)),
        millis(seen.delay_ms.unwrap_or(0.0)),
    );
    let asker = asker(topology, steps);
    let name = asker.map_or_else(|| "a neighbour".to_owned(), |mac| topology.name(mac));
    let bottleneck = asker.and_then(|mac| topology.bottlenecks(topology.owner(mac)?).next());
    let why = match bottleneck {
        Some(link) => format!(
            "the hop from {} to {name} is a bottleneck",
            topology.name(link.from)
        ),
        None => format!("{name} is short of air"),
    };
    Some(match cause {
        Harm::Queue if seen.detail.behind => format!(
            "{hop} is too slow for the stream, which has fallen behind its source and waits {delay} in a queue"
        ),
        Harm::Queue => format!("{hop} loses {loss} and adds {delay} in a queue"),
        Harm::Noise => format!("{hop} loses {loss} to noise"),
        Harm::Collisions => format!("{hop} loses {loss} to collisions"),
        Harm::Yielding if seen.state == State::Slowed => {
            format!("The flow is slowed at {here}, because {why}")
        }
        Harm::Yielding => format!(
            "The flow is yielding {} at {here}, because {why}",
            percent(seen.taken)
        ),
    })
}

/// The verdict on a flow that no one router or hop can be blamed for.
fn blameless(topology: &Topology, flow: &MeshFlow, steps: &[Step]) -> String {
    let gap = steps.iter().find(|step| step.seen.is_none());
    let gap = gap.map(|gap| format!("{} is old or silent", topology.name(gap.port)));
    let yielded = steps
        .iter()
        .filter_map(|step| Some(step.seen?.detail.yielded));
    let yielded = percent(yielded.fold(0.0, f32::max));
    let harm = format!(
        "The flow loses {} and waits {} on its way",
        percent(1.0 - flow.delivered.unwrap_or(1.0)),
        millis(flow.delay_ms.unwrap_or(0.0))
    );
    match (flow.state, gap) {
        (State::Idle, _) => "The flow has stopped.".to_owned(),
        (State::Suffering | State::Tolerating, Some(gap)) => format!("{harm}, and {gap}."),
        (State::Suffering | State::Tolerating, None) => format!("{harm}, a little at each hop."),
        (State::Yielding | State::Slowed, Some(gap)) => {
            format!("The flow is yielding {yielded}, and {gap}.")
        }
        (State::Yielding | State::Slowed, None) => {
            format!(
                "The flow is yielding {yielded}, though no router drops any just now: its sender may follow advice."
            )
        }
        (_, Some(gap)) => format!("No hop that answered harms the flow, but {gap}."),
        (_, None) if flow.delivered.is_none() => {
            "FairCast leaves the flow alone, and has no stamps to measure its hops by.".to_owned()
        }
        (_, None) => "No hop harms the flow.".to_owned(),
    }
}

fn with_rivals(what: &str, rivals: &[MeshFlow]) -> String {
    let name = |rival: &MeshFlow| {
        let MeshFlow {
            source,
            destination,
            class,
            at,
            ..
        } = rival;
        let class = if class == "default" {
            String::new()
        } else {
            format!("{class} ")
        };
        format!(
            "{class}{source} > {destination} ({} from {at})",
            bitrate(rival.rate_bps)
        )
    };
    let names = Vec::from_iter(rivals.iter().map(name)).join(", ");
    match rivals.len() {
        0 => format!("{what}, with no rival in reach."),
        1 => format!("{what}; the heaviest rival is {names}."),
        _ => format!("{what}; the heaviest rivals are {names}."),
    }
}

/// Of the flows that `selector` fits, the one that is worst off.
pub fn trace(topology: &Topology, selector: Selector) -> Result<Trace> {
    let flows = wanted(topology, selector)?;
    let (sights, steps) = (&flows[0], path(topology, &flows[0]));
    let flow = topology.flow(sights);
    let harmed = worst_hop(&steps).and_then(|index| Some((index, steps[index].seen?.harm)));
    let held = holder(&steps).map(|index| (index, Harm::Yielding));
    // What the flow's state speaks of comes first.
    let (mut bad, besides) = match flow.state {
        State::Suffering | State::Tolerating => (harmed, held),
        _ => (held, harmed),
    };
    let rivals = bad.map_or(Vec::new(), |(index, _)| {
        rivals(topology, sights, &steps[index..])
    });
    if let Some((_, cause @ Harm::Collisions)) = bad.as_mut().filter(|_| rivals.is_empty()) {
        // The law is only trying whether they are.
        *cause = Harm::Noise;
    }
    let words = |(index, cause): (usize, Harm)| blame(topology, &steps[index..], cause);
    let mut verdict = match bad.and_then(words) {
        Some(what) => with_rivals(&what, &rivals),
        None => blameless(topology, &flow, &steps),
    };
    verdict.extend(besides.and_then(words).map(|what| format!(" {what}.")));
    let is_bottleneck = |step: &Step| {
        (topology.owner(step.port)).is_some_and(|at| topology.is_bottleneck(step.from, at))
    };
    let bad_hop = bad.map(|(index, cause)| {
        let bottleneck = steps.iter().position(is_bottleneck);
        bottleneck
            .filter(|_| cause == Harm::Yielding)
            .unwrap_or(index)
    });
    let hop = |step: &Step| Hop {
        router: topology.id(step.port),
        label: topology.name(step.port),
        from: step.from.map(|from| topology.id(from)),
        ..step.seen.map_or_else(Hop::default, |seen| Hop {
            answered: true,
            bottleneck: is_bottleneck(step),
            class: Some(seen.class.clone()),
            class_from: Some(seen.origin),
            weight: Some(round(f32::from(seen.weight) / 256.0)),
            rate_bps: Some(seen.rate_bps),
            loss: seen.loss,
            delay_ms: seen.delay_ms,
            taken: Some(round(seen.taken)),
            sent_as: (seen.copied).map(|it| if it { "copies" } else { "broadcast" }.to_owned()),
            asked_by: (seen.asked_by.filter(|_| seen.state < State::Ok))
                .map(|mac| topology.name(mac)),
            ..Hop::default()
        })
    };
    Ok(Trace {
        flow,
        hops: steps.iter().map(hop).collect(),
        verdict,
        bad_hop,
        cause: bad.map(|(_, cause)| cause),
        rivals,
        others: flows[1..]
            .iter()
            .map(|other| topology.flow(other))
            .collect(),
    })
}

/// What came of a preference, or with `undo` of its end.
pub fn preferred(topology: &Topology, selector: Selector, undo: bool) -> Result<Preferred> {
    let name = |at| topology.label(at);
    let holders =
        (0..topology.routers.len()).filter(|&at| topology.routers[at].head.preferences > 0);
    let routers = Vec::from_iter(holders.map(name));
    let flows = match wanted(topology, selector) {
        _ if undo && routers.is_empty() => {
            Err(anyhow!("no router has a preference for {selector}"))
        }
        Ok(_) if routers.is_empty() => Err(anyhow!(
            "the router where {selector} enters the mesh did not take the preference; it is too \
             old, or silent, or its table of preferences is full"
        )),
        Err(_) if undo => Ok(Vec::new()),
        flows => flows,
    }?;
    let own = flows
        .iter()
        .flatten()
        .filter(|(_, seen)| seen.origin == Origin::Own && !undo);
    let own = BTreeSet::from_iter(own.filter(|(_, seen)| seen.to.is_some()).map(|(at, _)| *at));
    Ok(Preferred {
        flows: flows.iter().map(|sights| topology.flow(sights)).collect(),
        routers,
        overruled_at: own.into_iter().map(name).collect(),
    })
}
