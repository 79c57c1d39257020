//! What the whole mesh has answered, for people.

use faircast_base::text::bitrate;
use faircast_mesh::operator::{Origin, Selector};

use super::table::{Column, duration, lines, millis, name, or_dash, percent, table};
use super::time::seconds;
use crate::control::Question;
use crate::snapshot::Frames;
use crate::snapshot::mesh::{Edge, Graph, Hop, MeshFlow, Node, Preferred, Trace};

#[derive(clap::Args)]
pub struct PreferArgs {
    /// An id from `flows` or `mesh`, or an address with an optional port
    flow: Selector,
    /// From 0.1 to 100; 2 halves the flow's loss
    #[arg(long, value_name = "N", default_value = "10", value_parser = weight)]
    weight: f32,
    /// Such as 90s, 10m or 2h; without it, until it is undone or the daemon stops
    #[arg(long = "for", value_name = "TIME", value_parser = seconds)]
    seconds: Option<u32>,
    /// End the preference
    #[arg(long, conflicts_with_all = ["weight", "seconds"])]
    undo: bool,
}

fn weight(text: &str) -> Result<f32, &'static str> {
    let weight = text.parse().ok().filter(|n| (0.1..=100.0).contains(n));
    weight.ok_or("a weight is a number from 0.1 to 100")
}

impl PreferArgs {
    pub fn question(&self) -> Question {
        Question::Prefer {
            flows: self.flow,
            weight: (!self.undo).then_some((256.0 * self.weight).round() as u16),
            seconds: self.seconds,
        }
    }

    pub fn view(&self, done: &Preferred) -> String {
        let (flow, weight, routers) = (self.flow, self.weight, done.routers.join(", "));
        if self.undo {
            return lines([format!("The preference for {flow} has ended at {routers}.")]);
        }
        let span = match self.seconds {
            Some(seconds) => format!("for {}", duration(seconds.into())),
            None => format!("until `faircastctl prefer {flow} --undo`"),
        };
        let mut text = vec![format!("Weight {weight} from {routers} on, {span}:")];
        text.extend(done.flows.iter().map(|f| format!("  {} {}", f.id, ends(f))));
        let overruled = |router| format!("At {router} a class of that router's own wins.");
        text.extend(done.overruled_at.iter().map(overruled));
        lines(text)
    }
}

fn ends(flow: &MeshFlow) -> String {
    format!("{} > {}", flow.source, flow.destination)
}

const ROUTERS: &[Column<Node>] = &[
    ("ROUTER", |n| n.label.clone()),
    ("ADDRESS", |n| or_dash(n.local_addresses.first())),
    ("VERSION", |n| or_dash(n.properties.version.as_ref())),
    ("MODE", |n| or_dash(n.properties.mode.map(name))),
    (">FLOWS", |n| or_dash(n.properties.flows)),
    (">SUFFERING", |n| or_dash(n.properties.suffering)),
    (">LEVEL", |n| or_dash(n.properties.level.map(percent))),
    ("NOTE", |n| match &n.properties.differs[..] {
        _ if !n.properties.answered => match n.properties.gone_s {
            Some(seconds) => format!("gone for {}", duration(seconds)),
            None => "old or silent".to_owned(),
        },
        [] => String::new(),
        differs => format!("differs in {}", differs.join(" and ")),
    }),
];

const LINKS: &[Column<Edge>] = &[
    ("LINK FROM", |l| l.source.clone()),
    ("TO", |l| l.target.clone()),
    ("HEALTH", |l| match l.properties.bottleneck {
        true => "bottleneck".to_owned(),
        false => name(l.properties.health),
    }),
    (">LOSS", |l| or_dash(l.properties.loss.map(percent))),
    (">DELAY", |l| or_dash(l.properties.delay_ms.map(millis))),
];

const FLOWS: &[Column<MeshFlow>] = &[
    ("ID", |f| f.id.clone()),
    ("FLOW", ends),
    ("CLASS", |f| f.class.clone()),
    ("FROM", |f| f.at.clone()),
    ("TAKEN FOR", |f| or_dash(f.content.as_ref())),
    ("STATE", |f| name(f.state)),
    (">RATE", |f| bitrate(f.rate_bps)),
    (">DELIVERED", |f| or_dash(f.delivered.map(percent))),
    (">DELAY", |f| or_dash(f.delay_ms.map(millis))),
    (">FRAMES", |f| or_dash(f.frames.map(|f| percent(f.shown)))),
];

pub fn graph(graph: &Graph) -> String {
    let label = |id: &String| {
        let node = graph.nodes.iter().find(|node| node.id == *id);
        node.map_or(id, |node| &node.label).clone()
    };
    let mut links = graph.links.clone();
    for link in &mut links {
        (link.source, link.target) = (label(&link.source), label(&link.target));
    }
    let mut sections = vec![table(&graph.nodes, ROUTERS)];
    sections.extend((!links.is_empty()).then(|| table(&links, LINKS)));
    sections.extend((!graph.flows.is_empty()).then(|| table(&graph.flows, FLOWS)));
    sections.push(lines(graph.summary.clone()));
    sections.join("\n")
}

const HOPS: &[Column<Hop>] = &[
    ("ROUTER", |h| h.label.clone()),
    ("FROM", |h| match (&h.from, &h.sent_as) {
        (Some(from), Some(way)) => format!("{from} ({way})"),
        (from, _) => or_dash(from.as_ref()),
    }),
    (">LOSS", |h| or_dash(h.loss.map(percent))),
    (">DELAY", |h| or_dash(h.delay_ms.map(millis))),
    (">TAKES", |h| or_dash(h.taken.map(percent))),
    ("ASKED BY", |h| or_dash(h.asked_by.as_ref())),
    (">WEIGHT", |h| or_dash(h.weight)),
    ("CLASS", |h| match (&h.class, h.class_from) {
        (Some(class), None | Some(Origin::Default)) => class.clone(),
        (Some(class), Some(origin)) => format!("{class} ({})", name(origin)),
        (None, _) => "(a gap: old or silent)".to_owned(),
    }),
];

/// What its user gets: of a download the rate and the share, and of a stream what arrives and when.
fn figures(flow: &MeshFlow) -> Vec<String> {
    let share = flow
        .share
        .filter(|_| flow.content.as_deref() == Some("responsive"));
    let figures = [
        Some(bitrate(flow.rate_bps)),
        share.map(|share| format!("{} of the traffic at its busiest router", percent(share))),
        (flow.delivered).map(|share| format!("{} delivered", percent(share))),
        (flow.delay_ms).map(|delay| format!("{} of queueing", millis(delay))),
    ];
    figures.into_iter().flatten().collect()
}

pub fn trace(trace: &Trace) -> String {
    let flow = &trace.flow;
    let mut hops = trace.hops.clone();
    for hop in &mut hops {
        let from = trace
            .hops
            .iter()
            .find(|other| Some(&other.router) == hop.from.as_ref());
        hop.from = from.map(|other| other.label.clone()).or(hop.from.take());
    }
    let others = trace.others.iter();
    let others = others.map(|other| format!("Also fits: {} {}", other.id, ends(other)));
    let sections = [
        lines(
            [format!(
                "{} {}, {}",
                flow.id,
                ends(flow),
                figures(flow).join(", ")
            )]
            .into_iter()
            .chain(flow.frames.map(Frames::words)),
        ),
        table(&hops, HOPS),
        lines([trace.verdict.clone()].into_iter().chain(others)),
    ];
    sections.join("\n")
}
