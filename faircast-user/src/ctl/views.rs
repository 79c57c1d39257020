//! The snapshots, for people.

use faircast_base::table::Table;
use faircast_base::text::bitrate;
use faircast_gateway::{GatewayStats, ReceiverStats};

use super::radios;
use super::table::{Column, duration, lines, millis, name, or_dash, percent, seconds, table};
use crate::config::Config;
use crate::snapshot::{
    Branch, Flow, Flows, Group, Interface, Neighbor, Neighbors, Preference, Reloaded, Request,
    SLIGHTEST_YIELD, Status,
};
use crate::transport::{RelayEnd, RelayStats};

/// What the daemon is, and whether the air is short.
pub fn headline(status: &Status) -> [String; 2] {
    let daemon = format!(
        "faircastd {}, up {}, mode {}, law {}, {} of at most {} flows",
        status.version,
        duration(status.uptime_s),
        name(status.mode) + if status.trial { " (for a trial)" } else { "" },
        name(status.law),
        status.flow_count,
        status.max_flows,
    );
    let mood = match status.requests.first() {
        Some(request) if status.level < SLIGHTEST_YIELD => format!(
            "Busy: {} asks for air, and flows that back off may be slowed.",
            asker(request)
        ),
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
        table(&status.interfaces, INTERFACES),
    ];
    sections.extend(radios::interfaces(&status.interfaces));
    if !status.udp_gro_off.is_empty() {
        let names = status.udp_gro_off.join(", ");
        sections.push(lines([format!(
            "UDP GRO is off on {names} until faircastd stops."
        )]));
    }
    if !status.requests.is_empty() {
        sections.push(table(&status.requests, REQUESTS));
    }
    if !status.flows.is_empty() {
        sections.push(table(&status.flows, FLOWS));
    }
    sections.extend(blind(status).map(|warning| lines([format!("Warning: {warning}.")])));
    let full = status.tables.iter().filter(|table| table.full);
    sections.extend(full.map(|t| {
        lines([format!(
            "Warning: the table `{}` is full: {}.",
            t.name, t.effect
        )])
    }));
    if !status.preferences.is_empty() {
        sections.push(table(&status.preferences, PREFERENCES));
    }
    if !status.groups.is_empty() {
        sections.push(table(&status.groups, GROUPS));
    }
    if !status.streams.is_empty() {
        sections.push(streams(&status.streams));
    }
    sections.extend(status.gateways.iter().map(gateway));
    let hosted = status.streams.iter().map(|s| (&s.name, &s.failure));
    for (name, failure) in hosted.chain(status.gateways.iter().map(|g| (&g.name, &g.failure))) {
        sections.extend(
            failure
                .iter()
                .map(|why| lines([format!("{name} has failed: {why}")])),
        );
    }
    let totals = format!(
        "Packets: {} dropped, {} marked, {} stamped, {} stripped",
        counters.dropped, counters.marked, counters.stamped, counters.stripped
    );
    let rarer = [
        (counters.relayed, "relayed"),
        (counters.too_big, "too big to relay (raise the MTU)"),
        (counters.duplicates, "duplicates suppressed"),
        (counters.disregarded, "stamps disregarded"),
        (counters.beyond_max_flows(), "untracked (raise max_flows)"),
        (counters.errors, "rewrites refused"),
    ];
    let reports = format!(
        "Reports: {} sent, {} received, {} rejected",
        counters.reports_sent, counters.reports_received, counters.reports_rejected
    );
    let refused = [
        (counters.reports_unauthenticated, "unauthenticated"),
        (counters.reports_over_limit, "over the rate limit"),
        (
            counters.reports_without_room,
            "with the neighbour table full",
        ),
    ];
    sections.push(lines([
        totals + &if_any(&rarer),
        reports + &if_any(&refused),
    ]));
    sections.extend(fast_path(status));
    sections.join("\n")
}

/// How much has gone fast, and why the rest has not.
fn fast_path(status: &Status) -> Option<String> {
    let (fast, reasons) = (status.counters.fast_forwarded, status.slow_path.reasons());
    let all = fast + reasons.iter().map(|(count, ..)| count).sum::<u64>();
    let percent = (100 * fast).checked_div(all)?;
    let summary = format!("Fast path: {fast} of {all} packets ({percent}%)");
    let slow = reasons.iter().filter(|(count, ..)| *count > 0);
    let slow = slow.map(|(count, _, why)| format!("  {count} slow: {why}"));
    Some(lines(std::iter::once(summary).chain(slow)))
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

const INTERFACES: &[Column<Interface>] = &[
    ("INTERFACE", |i| i.name.clone()),
    ("ROLE", |i| i.role.clone()),
    ("HOOKS", |i| i.hooks.join(", ")),
    (">NEIGHBORS", |i| i.neighbors.to_string()),
    ("STATE", |i| match &i.trouble {
        Some(trouble) => format!("{}: {trouble}", i.state),
        None => i.state.clone(),
    }),
];

fn asker(request: &Request) -> String {
    if request.own {
        "this router".to_owned()
    } else {
        request.from.clone()
    }
}

const REQUESTS: &[Column<Request>] = &[
    ("REQUEST FROM", asker),
    (">LEVEL", |r| {
        or_dash((r.cause != "share").then(|| percent(r.lambda)))
    }),
    ("CAUSE", |r| r.cause.clone()),
    ("FOR", |r| or_dash(r.flow.as_ref())),
];

const PREFERENCES: &[Column<Preference>] = &[
    ("PREFERRED", |p| p.flows.clone()),
    (">WEIGHT", |p| p.weight.to_string()),
    (">LEFT", |p| or_dash(p.left_s.map(duration))),
];

const GROUPS: &[Column<Group>] = &[
    ("GROUP", |g| g.group.to_string()),
    ("ROLE", |g| match &g.roles[..] {
        [] if g.ttl_1 => "stopped by its TTL of 1".to_owned(),
        [] => "overheard".to_owned(),
        roles => roles.join(", "),
    }),
    (">RECEIVED", |g| g.received.to_string()),
    (">DUPLICATES", |g| g.duplicates.to_string()),
    ("SENT AS", |g| {
        let branches = Vec::from_iter(g.branches.iter().map(sent_as));
        or_dash((!branches.is_empty()).then(|| branches.join("; ")))
    }),
];

fn sent_as(branch: &Branch) -> String {
    let Branch {
        interface,
        children,
        sent_as,
        why,
    } = branch;
    match why {
        None => format!("{interface}: {sent_as} to {}", children.join(" ")),
        Some(why) => format!("{interface}: {sent_as} for {} ({why})", children.len()),
    }
}

fn streams(streams: &[RelayStats]) -> String {
    let mut table = Table::new("STREAM | PATH | CC | STATE | >RATE | >RTT | >LOSS EVENTS");
    for stream in streams {
        let (cc, state, rtt_ms, loss_event_rate) = match &stream.end {
            RelayEnd::Send(end) => (Some(end.cc), end.state, end.rtt_ms, end.loss_event_rate),
            RelayEnd::Recv(end) => (end.cc, end.state, end.rtt_ms, end.loss_event_rate),
        };
        table.push([
            stream.name.clone(),
            format!("{} > {}", stream.from, stream.to),
            or_dash(cc),
            state.to_string(),
            match &stream.end {
                RelayEnd::Send(end) => format!("{} allowed", bitrate(end.allowed_bps)),
                RelayEnd::Recv(end) => format!("{} received", bitrate(end.received_bps)),
            },
            millis(rtt_ms as f32),
            format!("{:.2}%", 100.0 * loss_event_rate),
        ]);
    }
    table.plain()
}

const RECEIVERS: &[Column<ReceiverStats>] = &[
    ("RECEIVER", |r| r.address.clone()),
    ("STATE", |r| r.state.clone()),
    ("FEEDBACK", |r| r.feedback.clone()),
    ("SOURCE", |r| {
        or_dash(r.rendition.map(|s| format!("{s:08x}")))
    }),
    (">ALLOWED", |r| bitrate(r.allowed_bps)),
    (">SENT", |r| bitrate(r.sent_bps)),
    (">LOSS", |r| percent(r.loss as f32)),
    (">RTT", |r| millis(r.rtt_ms as f32)),
    (">LAG", |r| millis(r.lag_ms as f32)),
    (">FRAMES SENT/DROPPED", |r| {
        format!("{}/{}", r.sent_frames, r.dropped_frames)
    }),
];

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
    lines(text) + &table(&gateway.receivers, RECEIVERS)
}

pub const NO_FLOWS: &str = "No flows have crossed a mesh interface in the last 10 s.";

pub fn flows(Flows { flows, omitted }: &Flows) -> String {
    match (flows.len(), omitted) {
        (0, 0) => format!("{NO_FLOWS}\n"),
        (_, 0) => table(flows, FLOWS),
        _ => format!("{}And {omitted} more.\n", table(flows, FLOWS)),
    }
}

/// What tells one row of a relayed group from another.
pub fn branch(flow: &Flow) -> Option<String> {
    let is_group = flow.destination.ip().is_multicast();
    let interface = flow.interface.as_ref().filter(|_| is_group)?;
    Some(match &flow.copies_to {
        Some(child) => format!("{interface} to {child}"),
        None => interface.clone(),
    })
}

pub fn flow_name(flow: &Flow) -> String {
    let (source, destination) = (flow.source, flow.destination);
    let name = match flow.spi {
        Some(spi) => format!("esp {} > {} spi {spi:#010x}", source.ip(), destination.ip()),
        None => format!("{} {source} > {destination}", flow.protocol),
    };
    match branch(flow) {
        Some(interface) => format!("{name} on {interface}"),
        None => name,
    }
}

const FLOWS: &[Column<Flow>] = &[
    ("ID", |f| f.id.clone()),
    ("FLOW", flow_name),
    ("CLASS", |f| or_dash(f.class.as_ref())),
    ("TAKEN FOR", content),
    ("STATE", |f| name(f.state)),
    (">RATE", |f| bitrate(f.rate_bps)),
    (">SHARE", |f| percent(f.share)),
    (">LOSS", |f| or_dash(f.loss.map(percent))),
    (">DELAY", |f| or_dash(f.delay_ms.map(millis))),
    (">PATH LOSS", |f| or_dash(f.path_loss.map(percent))),
    (">PATH DELAY", |f| or_dash(f.path_delay_ms.map(millis))),
    (">FRAMES", |f| or_dash(f.frames.map(|f| percent(f.shown)))),
    (">FREEZE", |f| {
        or_dash(f.frames.map(|f| seconds(f.longest_freeze_s)))
    }),
    (">YIELDS", |f| percent(f.yielded)),
    (">DROPS BASE/MID/TOP", |f| {
        f.dropped_by_layer.map(|count| count.to_string()).join("/")
    }),
    ("ASKED BY", |f| or_dash(f.requested_by.as_ref())),
];

const NEIGHBORS: &[Column<Neighbor>] = &[
    ("NEIGHBOR", |n| or_dash(n.address)),
    ("MAC", |n| n.mac.clone()),
    ("INTERFACE", |n| n.interface.clone()),
    (">HEARD", |n| format!("{:.0} s ago", n.heard_s)),
    (">LOSS IN", |n| or_dash(n.loss.map(percent))),
    (">DELAY IN", |n| or_dash(n.delay_ms.map(millis))),
    (">WE ASK", |n| percent(n.asking)),
    (">IT ASKS", |n| percent(n.lambda)),
    (">KEYS", |n| or_dash(Some(n.shared_keys).filter(|&k| k > 0))),
];

/// Such as `mpegts in srt`.
fn content(flow: &Flow) -> String {
    let transport = flow.transport.iter().map(|name| format!(" in {name}"));
    let blind = if flow.blind { ", blind" } else { "" };
    or_dash(flow.content.as_ref()) + &String::from_iter(transport) + blind
}

/// What to tell the operator if flows are being thinned blind.
pub fn blind(status: &Status) -> Option<String> {
    let first = status.flows.iter().find(|flow| flow.blind).map(flow_name);
    let subject = match (status.blind_flows, first) {
        (0, _) => return None,
        (1, Some(name)) => format!("{name} is"),
        (1, None) => "a flow is".to_owned(),
        (count, _) => format!("{count} flows are"),
    };
    Some(format!(
        "{subject} being thinned blind, in long runs, because no key frames can be \
         found. It would help to send video as RTP or clear MPEG-TS with a key frame every second \
         or two, to mark layers AF41 to AF43, or to give the flow a class with a lower tolerance"
    ))
}

pub fn neighbors(Neighbors { neighbors }: &Neighbors) -> String {
    if neighbors.is_empty() {
        return "No neighbour runs FairCast. If one should, allow UDP port 6797 in both firewalls.\n".to_owned();
    }
    let mut sections = vec![table(neighbors, NEIGHBORS)];
    sections.extend(radios::stations(neighbors));
    sections.join("\n")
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
        let (name, listen, guests) = (
            String::from_iter(name),
            gateway.listen.addr(),
            gateway.guests,
        );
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
