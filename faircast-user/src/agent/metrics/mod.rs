//! The snapshots as Prometheus metrics. `docs/reference/metrics.md` lists them.
//!
//! No label is made from a flow, so traffic cannot add series.

pub mod http;
mod page;

use std::collections::BTreeMap;

use faircast_gateway::GatewayStats;

use self::page::Page;
use crate::snapshot::{Counters, Flow, Neighbor, State, Status, name};
use crate::transport::{NetworkState, RelayEnd, RelayStats};

/// The most neighbours, and receivers of one gateway, that get series of their own.
const MAX_PEERS: usize = 64;

pub fn render(status: &Status, flows: &[Flow], neighbors: &[Neighbor]) -> String {
    let mut page = Page::default();
    router(&mut page, status);
    counters(&mut page, &status.counters);
    traffic(&mut page, flows);
    videos(&mut page, flows);
    for row in neighbors.iter().take(MAX_PEERS) {
        neighbor(&mut page, row);
    }
    for row in &status.streams {
        stream(&mut page, row);
    }
    for row in &status.gateways {
        gateway(&mut page, row);
    }
    page.finish()
}

#[rustfmt::skip]
fn router(page: &mut Page, status: &Status) {
    let (mode, law) = (name(status.mode), name(status.law));
    page.with(&[("version", &status.version), ("mode", &mode), ("law", &law)])
        .add("info", "The daemon's version and policy.", 1);
    let required = status.keys > 0 && !status.accept_unsigned;
    page.with(&[])
        .add("uptime_seconds", "Time since the daemon started.", status.uptime_s)
        .add("level_ratio", "The highest lambda among the requests in force.", status.level)
        .add("flow_table_entries", "The size of the flow table.", status.max_flows)
        .add("mesh_keys", "Mesh keys held.", status.keys)
        .add("authentication_required", "1 if only sealed reports count.", u8::from(required));
    page.with(&[]).add("blind_flows", "Flows that are thinned blind.", status.blind_flows);
    for (count, reason, _) in status.slow_path.reasons() {
        page.with(&[("reason", reason)]).add("slow_path_packets_total", "Packets that the fast path left to Linux.", count);
    }
    for table in &status.tables {
        page.with(&[("table", &table.name)]).add("table_full", "1 while the table is full.", u8::from(table.full));
    }
    for interface in &status.interfaces {
        let up = interface.state == "up" && interface.trouble.is_none();
        page.with(&[("interface", &interface.name), ("role", &interface.role)])
            .add("interface_up", "1 if the interface is up, attached and working.", u8::from(up))
            .add("neighbors", "FairCast routers one hop away.", interface.neighbors);
    }
    for cause in ["queue", "link", "collision", "paper", "downstream"] {
        for (origin, own) in [("own", true), ("other", false)] {
            let requests = status.requests.iter().filter(|r| r.cause == cause && r.own == own);
            page.with(&[("cause", cause), ("origin", origin)])
                .add("requests", "Requests to yield that are in force.", requests.count());
        }
    }
    for role in ["source", "relay", "member", "lan"] {
        let groups = status.groups.iter().filter(|group| group.roles.iter().any(|r| r == role));
        page.with(&[("role", role)])
            .add("groups", "Multicast groups that this router has a role in.", groups.count());
    }
}

#[rustfmt::skip]
fn counters(page: &mut Page, counters: &Counters) {
    // Taken apart, so that a new counter cannot be forgotten here.
    let Counters {
        dropped, marked, stamped, stripped, disregarded, fast_forwarded, relayed, duplicates,
        too_big, untracked, untracked_while_growing, errors, reports_sent, reports_received,
        reports_rejected, reports_unauthenticated, reports_over_limit, reports_without_room,
    } = *counters;
    page.with(&[])
        .add("dropped_packets_total", "Packets dropped to yield.", dropped)
        .add("marked_packets_total", "Packets marked CE.", marked)
        .add("fast_forwarded_packets_total", "Packets forwarded by the fast path.", fast_forwarded)
        .add("relayed_packets_total", "Multicast packets relayed.", relayed)
        .add("too_big_packets_total", "Multicast packets too big for the next link.", too_big)
        .add("duplicate_packets_total", "Multicast duplicates suppressed.", duplicates)
        .add("untracked_packets_total", "Packets that found the flow table full.", untracked)
        .add("untracked_while_growing_packets_total", "Those that came while it could still grow.", untracked_while_growing)
        .add("rewrite_errors_total", "Rewrites that the kernel refused.", errors)
        .add("stamps_added_total", "Stamps added.", stamped)
        .add("stamps_stripped_total", "Stamps removed.", stripped)
        .add("stamps_disregarded_total", "Stamps removed and not believed.", disregarded)
        .add("reports_sent_total", "Reports sent.", reports_sent)
        .add("reports_received_total", "Reports believed.", reports_received);
    let refusals = [
        ("malformed", reports_rejected),
        ("unauthenticated", reports_unauthenticated),
        ("over_limit", reports_over_limit),
        ("table_full", reports_without_room),
    ];
    for (reason, count) in refusals {
        page.with(&[("reason", reason)]).add("reports_refused_total", "Reports not believed.", count);
    }
}

#[rustfmt::skip]
fn traffic(page: &mut Page, flows: &[Flow]) {
    for state in State::ALL {
        let count = flows.iter().filter(|flow| flow.state == state).count();
        page.with(&[("state", &name(state))]).add("flows", "Flows in each state.", count);
    }
    let mut classes = BTreeMap::from([("default", (0, 0, 0.0_f32))]);
    for flow in flows.iter().filter(|flow| flow.state != State::Idle) {
        if let (Some(class), Some(_)) = (&flow.class, &flow.interface) {
            let (count, bps, yielded) = classes.entry(class).or_default();
            (*count, *bps, *yielded) = (*count + 1, *bps + flow.rate_bps, yielded.max(flow.yielded));
        }
    }
    for (class, (count, bps, yielded)) in classes {
        page.with(&[("class", class)])
            .add("class_flows", "Active flows that leave by a mesh interface.", count)
            .add("class_offered_bytes_per_second", "What those flows offer.", bps / 8)
            .add("class_yielded_ratio", "The most that FairCast takes of any of them.", yielded);
    }
}

#[rustfmt::skip]
fn videos(page: &mut Page, flows: &[Flow]) {
    const NONE: (u32, f32, f32) = (0, 1.0, 0.0);
    let mut classes = BTreeMap::from([("default", NONE)]);
    for flow in flows.iter().filter(|flow| flow.state != State::Idle) {
        if let (Some(class), Some(frames)) = (&flow.class, flow.frames) {
            let (count, shown, freeze) = classes.entry(class).or_insert(NONE);
            (*count, *shown, *freeze) = (*count + 1, shown.min(frames.shown), freeze.max(frames.longest_freeze_s));
        }
    }
    for (class, (count, shown, freeze)) in classes {
        page.with(&[("class", class)])
            .add("video_flows", "Videos that end here, and whose frames are counted.", count)
            .add("video_frames_shown_ratio", "The least share of frames that any of them can show.", shown)
            .add("video_longest_freeze_seconds", "Their longest freeze in the last minute.", freeze);
    }
}

#[rustfmt::skip]
fn neighbor(page: &mut Page, neighbor: &Neighbor) {
    let mut samples = page.with(&[("interface", &neighbor.interface), ("mac", &neighbor.mac)]);
    samples
        .add("neighbor_shared_keys", "Mesh keys that seal its reports.", neighbor.shared_keys)
        .add("neighbor_lambda_ratio", "The level that it asks for.", neighbor.lambda)
        .add("neighbor_asking_ratio", "The level asked because of the hop from it.", neighbor.asking);
    if let (Some(loss), Some(delay_ms)) = (neighbor.loss, neighbor.delay_ms) {
        samples
            .add("neighbor_loss_ratio", "Involuntary loss on the hop from it.", loss)
            .add("neighbor_delay_seconds", "Queueing on the hop from it.", delay_ms / 1000.0);
    }
}

#[rustfmt::skip]
fn stream(page: &mut Page, stream: &RelayStats) {
    macro_rules! either_end {
        ($role:literal, $end:ident) => {{
            let up = !matches!($end.state, NetworkState::Connecting | NetworkState::Disconnected);
            let mut samples = page.with(&[("stream", &stream.name), ("role", $role)]);
            samples
                .add("stream_up", "1 while the other end answers.", u8::from(up && stream.failure.is_none()))
                .add("stream_rtt_seconds", "The smoothed round-trip time.", $end.rtt_ms / 1000.0)
                .add("stream_delivered_bytes_total", "Payload delivered in time.", $end.delivered_bytes)
                .add("stream_lost_packets_total", "Packets lost on the path.", $end.lost_packets)
                .add("stream_rejected_packets_total", "Packets not believed.", $end.rejected_packets);
            samples
        }};
    }
    match &stream.end {
        RelayEnd::Send(end) => either_end!("send", end)
            .add("stream_allowed_bytes_per_second", "The payload rate allowed.", end.allowed_bps / 8)
            .add("stream_dropped_datagrams_total", "Datagrams over that rate.", end.dropped_datagrams),
        RelayEnd::Recv(end) => either_end!("recv", end)
            .add("stream_skipped_datagrams_total", "Datagrams given up on.", end.skipped_datagrams),
    };
}

#[rustfmt::skip]
fn gateway(page: &mut Page, gateway: &GatewayStats) {
    let name = ("gateway", &*gateway.name);
    let offered: u64 = gateway.sources.iter().map(|source| source.rate_bps).sum();
    let refused = gateway.malformed_rtp + gateway.malformed_rtcp + gateway.stray_rtp + gateway.rejected_reports;
    page.with(&[name])
        .add("gateway_sources", "RTP streams that come in.", gateway.sources.len())
        .add("gateway_offered_bytes_per_second", "What they offer together.", offered / 8)
        .add("gateway_refused_packets_total", "RTP and RTCP packets not believed.", refused);
    for state in ["waiting", "active", "silent", "left"] {
        let count = gateway.receivers.iter().filter(|receiver| receiver.state == state).count();
        page.with(&[name, ("state", state)]).add("gateway_receivers", "Receivers in each state.", count);
    }
    for to in gateway.receivers.iter().take(MAX_PEERS) {
        page.with(&[name, ("receiver", &to.address)])
            .add("gateway_receiver_allowed_bytes_per_second", "The rate allowed.", to.allowed_bps / 8)
            .add("gateway_receiver_loss_ratio", "The loss that it reports.", to.loss)
            .add("gateway_receiver_sent_bytes_total", "Bytes sent to it.", to.sent_bytes)
            .add("gateway_receiver_dropped_frames_total", "Frames left out for it.", to.dropped_frames);
    }
}
