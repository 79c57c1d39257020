//! The snapshots, for people.

use super::table::{duration, lines, millis, name, or_dash, percent, table};
use crate::agent::config::Config;
use crate::agent::snapshot::{Flow, Flows, Group, Interface, Neighbors, Reloaded, Request, Status};
use crate::gateway::GatewayStats;
use crate::text::bitrate;
use crate::transport::{RelayEnd, RelayStats};

/// What the daemon is, and whether the air is short.
pub fn headline(status: &Status) -> [String; 2] {
    let daemon = format!(
        "faircastd {}, up {}, mode {}, law {}, {} of at most {} flows",
        status.version,
        duration(status.uptime_s),
        name(status.mode),
        name(status.law),
        status.flow_count,
        status.max_flows,
    );
    let mood = match status.requests.first() {
        Some(request) => format!(
            "Congested: the level is {}, asked by {}.",
            percent(status.level),
            asker(request)
        ),
        None => "No router in reach is asking for air.".to_owned(),
    };
    [daemon, mood]
}

pub fn status(status: &Status) -> String {
    let counters = &status.counters;
    let mut sections = vec![
        lines(headline(status).into_iter().chain(keys(status))),
        interfaces(&status.interfaces),
    ];
    if !status.requests.is_empty() {
        sections.push(requests(&status.requests));
    }
    if !status.flows.is_empty() {
        sections.push(flow_table(&status.flows));
    }
    if !status.groups.is_empty() {
        sections.push(groups(&status.groups));
    }
    if !status.streams.is_empty() {
        sections.push(streams(&status.streams));
    }
    sections.extend(status.gateways.iter().map(gateway));
    let totals = format!(
        "Packets: {} dropped, {} marked, {} stamped, {} stripped",
        counters.dropped, counters.marked, counters.stamped, counters.stripped
    );
    let rarer = [
        (counters.fast_forwarded, "forwarded in XDP"),
        (counters.relayed, "relayed"),
        (counters.duplicates, "duplicates suppressed"),
        (counters.disregarded, "stamps disregarded"),
        (counters.untracked, "untracked (raise max_flows)"),
        (counters.errors, "rewrites refused"),
    ];
    let reports = format!(
        "Reports: {} sent, {} received, {} rejected",
        counters.reports_sent, counters.reports_received, counters.reports_rejected
    );
    let refused = [
        (counters.reports_unauthenticated, "unauthenticated"),
        (counters.reports_over_limit, "over the rate limit"),
    ];
    sections.push(lines([
        totals + &if_any(&rarer),
        reports + &if_any(&refused),
    ]));
    sections.join("\n")
}

/// Those that are not zero, each after a comma.
fn if_any(counts: &[(u64, &str)]) -> String {
    let counts = counts.iter().filter(|(count, _)| *count > 0);
    counts
        .map(|(count, what)| format!(", {count} {what}"))
        .collect()
}

fn keys(status: &Status) -> Option<String> {
    let keys = match status.keys {
        0 => return None,
        1 => "the mesh key".to_owned(),
        count => format!("{count} mesh keys"),
    };
    let policy = if status.accept_unsigned {
        "but unsealed ones count too"
    } else {
        "and only sealed ones count"
    };
    Some(format!("Reports are sealed with {keys}, {policy}."))
}

fn interfaces(interfaces: &[Interface]) -> String {
    let rows = interfaces.iter().map(|interface| {
        let trouble = interface
            .trouble
            .iter()
            .map(|trouble| format!(": {trouble}"));
        [
            interface.name.clone(),
            interface.role.clone(),
            interface.hooks.join(", "),
            interface.neighbors.to_string(),
            interface.state.clone() + &String::from_iter(trouble),
        ]
    });
    table(["INTERFACE", "ROLE", "HOOKS", ">NEIGHBORS", "STATE"], rows)
}

fn asker(request: &Request) -> String {
    if request.own {
        "this router".to_owned()
    } else {
        request.from.clone()
    }
}

fn requests(requests: &[Request]) -> String {
    let rows = requests.iter().map(|request| {
        [
            asker(request),
            percent(request.lambda),
            request.cause.clone(),
            or_dash(request.flow.as_ref()),
        ]
    });
    table(["REQUEST FROM", ">LEVEL", "CAUSE", "FOR"], rows)
}

fn groups(groups: &[Group]) -> String {
    let rows = groups.iter().map(|group| {
        let roles = if group.roles.is_empty() {
            "overheard".to_owned()
        } else {
            group.roles.join(", ")
        };
        [
            group.group.to_string(),
            roles,
            group.received.to_string(),
            group.duplicates.to_string(),
        ]
    });
    table(["GROUP", "ROLE", ">RECEIVED", ">DUPLICATES"], rows)
}

fn streams(streams: &[RelayStats]) -> String {
    let rows = streams.iter().map(|stream| {
        let (cc, state, rate, rtt_ms, loss_event_rate) = match &stream.end {
            RelayEnd::Send(end) => {
                let rate = format!("{} allowed", bitrate(end.allowed_bps));
                (
                    Some(end.cc),
                    end.state,
                    rate,
                    end.rtt_ms,
                    end.loss_event_rate,
                )
            }
            RelayEnd::Recv(end) => {
                let rate = format!("{} received", bitrate(end.received_bps));
                (end.cc, end.state, rate, end.rtt_ms, end.loss_event_rate)
            }
        };
        [
            stream.name.clone(),
            format!("{} > {}", stream.from, stream.to),
            or_dash(cc),
            state.to_string(),
            rate,
            millis(rtt_ms as f32),
            format!("{:.2}%", 100.0 * loss_event_rate),
        ]
    });
    table(
        [
            "STREAM",
            "PATH",
            "CC",
            "STATE",
            ">RATE",
            ">RTT",
            ">LOSS EVENTS",
        ],
        rows,
    )
}

fn gateway(gateway: &GatewayStats) -> String {
    let refused = [
        (gateway.malformed_rtp, "malformed RTP"),
        (gateway.malformed_rtcp, "malformed RTCP"),
        (gateway.stray_rtp, "stray RTP"),
        (gateway.rejected_reports, "reports rejected"),
    ];
    let (name, listen) = (&gateway.name, &gateway.listen);
    let mut text = vec![format!("Gateway {name} on {listen}{}", if_any(&refused))];
    text.extend(gateway.sources.iter().map(|source| {
        format!(
            "Source {:08x}: {} from {}, {}, {} packets lost",
            source.ssrc,
            source.format,
            source.from,
            bitrate(source.rate_bps),
            source.lost_packets
        )
    }));
    if gateway.sources.is_empty() {
        text.push("No source is sending.".to_owned());
    }
    let rows = gateway.receivers.iter().map(|receiver| {
        [
            receiver.address.clone(),
            receiver.state.clone(),
            receiver.feedback.clone(),
            or_dash(receiver.rendition.map(|ssrc| format!("{ssrc:08x}"))),
            bitrate(receiver.allowed_bps),
            bitrate(receiver.sent_bps),
            percent(receiver.loss as f32),
            millis(receiver.rtt_ms as f32),
            millis(receiver.lag_ms as f32),
            format!("{}/{}", receiver.sent_frames, receiver.dropped_frames),
        ]
    });
    let headings = [
        "RECEIVER",
        "STATE",
        "FEEDBACK",
        "SOURCE",
        ">ALLOWED",
        ">SENT",
        ">LOSS",
        ">RTT",
        ">LAG",
        ">FRAMES SENT/DROPPED",
    ];
    lines(text) + &table(headings, rows)
}

pub const NO_FLOWS: &str = "No flows have crossed a mesh interface in the last 10 s.";

pub fn flows(Flows { flows }: &Flows) -> String {
    if flows.is_empty() {
        return format!("{NO_FLOWS}\n");
    }
    flow_table(flows)
}

/// The interface that tells one row of a relayed group from another.
pub fn branch(flow: &Flow) -> Option<&String> {
    let is_group = flow.destination.ip().is_multicast();
    flow.interface.as_ref().filter(|_| is_group)
}

pub fn flow_name(flow: &Flow) -> String {
    let name = format!("{} {} > {}", flow.protocol, flow.source, flow.destination);
    match branch(flow) {
        Some(interface) => format!("{name} on {interface}"),
        None => name,
    }
}

fn flow_table(flows: &[Flow]) -> String {
    let rows = flows.iter().map(|flow| {
        [
            flow_name(flow),
            or_dash(flow.class.as_ref()),
            name(flow.state),
            bitrate(flow.rate_bps),
            or_dash(flow.loss.map(percent)),
            or_dash(flow.delay_ms.map(millis)),
            percent(flow.yielded),
            flow.dropped_by_layer
                .map(|count| count.to_string())
                .join("/"),
            or_dash(flow.requested_by.as_ref()),
        ]
    });
    let headings = [
        "FLOW",
        "CLASS",
        "STATE",
        ">RATE",
        ">LOSS",
        ">DELAY",
        ">YIELDS",
        ">DROPS BASE/MID/TOP",
        "ASKED BY",
    ];
    table(headings, rows)
}

pub fn neighbors(Neighbors { neighbors }: &Neighbors) -> String {
    if neighbors.is_empty() {
        return "No neighbour runs FairCast. If one should, allow UDP port 6797 in both firewalls.\n".to_owned();
    }
    let rows = neighbors.iter().map(|neighbor| {
        [
            or_dash(neighbor.address),
            neighbor.mac.clone(),
            neighbor.interface.clone(),
            format!("{:.0} s ago", neighbor.heard_s),
            or_dash(neighbor.loss.map(percent)),
            or_dash(neighbor.delay_ms.map(millis)),
            percent(neighbor.asking),
            percent(neighbor.lambda),
            or_dash(Some(neighbor.shared_keys).filter(|keys| *keys > 0)),
        ]
    });
    table(
        [
            "NEIGHBOR",
            "MAC",
            "INTERFACE",
            ">HEARD",
            ">LOSS IN",
            ">DELAY IN",
            ">WE ASK",
            ">IT ASKS",
            ">KEYS",
        ],
        rows,
    )
}

pub fn reloaded(Reloaded { classes }: &Reloaded) -> String {
    format!("Reloaded. Classes in force: {classes}.\n")
}

pub fn config(config: &Config) -> String {
    let list = |names: &[String]| or_dash((!names.is_empty()).then(|| names.join(" ")));
    let relayed: Vec<_> = config
        .multicast
        .relay
        .iter()
        .map(|group| group.0.to_string())
        .collect();
    let mut text = vec![
        "The file is valid.".to_owned(),
        format!(
            "interfaces {}, mode {}, law {}, fast path {}, at most {} flows, tolerance {}",
            list(&config.interfaces),
            name(config.mode),
            name(config.law),
            config.fast_path,
            config.max_flows,
            percent(config.classes().default.tolerance.to_f32()),
        ),
        format!(
            "multicast: on demand {}, relay {}, LANs {}",
            config.multicast.on_demand,
            list(&relayed),
            list(&config.multicast.lan),
        ),
    ];
    text.extend(
        config
            .describe_classes()
            .map(|class| format!("class {class}")),
    );
    let (send, recv) = (config.send.len(), config.recv.len());
    if send + recv > 0 {
        text.push(format!("streams: {send} to send, {recv} to receive"));
    }
    text.extend(config.gateway.iter().map(|gateway| {
        let receivers = Vec::from_iter(gateway.to.iter().map(ToString::to_string));
        let name = gateway.name.iter().map(|name| format!(" {name}"));
        let (name, listen, guests) = (String::from_iter(name), gateway.listen, gateway.guests);
        format!(
            "gateway{name} on {listen}: to {}, guests {guests}",
            list(&receivers)
        )
    }));
    if !config.keys.is_empty() {
        let (keys, lenient) = (config.keys.len(), config.accept_unsigned);
        text.push(format!("mesh keys {keys}, accept unsigned {lenient}"));
    }
    text.extend(
        config
            .warnings()
            .iter()
            .map(|warning| format!("warning: {warning}")),
    );
    lines(text)
}
