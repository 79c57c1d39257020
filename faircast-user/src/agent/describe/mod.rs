//! From the router's state to the snapshots.

pub mod account;

use std::collections::HashSet;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::class::Terms;
use faircast_common::control::{NeighborKey, Port as KernelPort};
use faircast_common::header::{ESP, TCP};
use faircast_common::media::{Claim, Content, Transport};
use faircast_common::share::Share;
use faircast_mesh::operator::{Origin, Preference};
use faircast_mesh::radio::QueueCounters;
use faircast_mesh::units::Airtime;
use faircast_mesh::{Complaint, Demands, Meter, Mode, Router, short_id};

use super::groups::Groups;
use super::kernel::Kernel;
use super::operator::Management;
use super::playback::Playback;
use super::ports::Port;
use super::services::Services;
use super::tables::Tables;
use crate::config::Config;
use crate::plane::Hook;
use crate::snapshot::{self, LATE_MS, NOTICEABLE, SLIGHTEST_YIELD, State, mac, round};

/// The most flows that `status` lists.
const HEADLINES: usize = 10;
/// Bytes a second of Opus at 128 kbit/s with its headers, and a margin.
const HEAVIEST_CALL: f32 = 25_000.0;
/// The share of its frames below which a video suffers, however few packets it loses.
const WATCHABLE: f32 = 0.9;

pub struct View<'a> {
    pub now: Duration,
    pub router: &'a Router,
    pub ports: &'a [Port],
    pub config: &'a Config,
    /// The one in force.
    pub mode: Mode,
    pub multicast: &'a Groups,
    pub services: &'a Services,
    pub started: Duration,
    pub kernel: &'a Kernel,
    pub management: &'a Management,
    pub tables: &'a Tables,
    pub playback: &'a Playback,
}

pub struct Context<'a> {
    pub demands: Demands<'a>,
    /// Of all flows together.
    byte_rate: f32,
}

/// What a flow offers if it leaves by the mesh, or else what arrives.
pub fn byte_rate(meter: &Meter) -> f32 {
    match meter.slot() {
        Some(_) => meter.byte_rate.0,
        None => meter.rx_byte_rate.0,
    }
}

fn asker(complaint: &Complaint) -> String {
    complaint
        .address
        .map_or_else(|| mac(complaint.origin), |address| address.to_string())
}

fn content(meter: &Meter, responds: bool) -> Option<&'static str> {
    let entry = &meter.entry;
    // A flow's last router spares nothing, so it goes by what arrives.
    let is_spared = match meter.slot() {
        Some(_) => entry.tx.thinner.is_spared(),
        None => entry.inspector.unit.claim == Claim::VOICE && byte_rate(meter) <= HEAVIEST_CALL,
    };
    Some(match entry.inspector.content() {
        _ if entry.tx.terms.is_tunnel() => "tunnel",
        Content::Control => "control",
        // Silence may read like H.264.
        Content::Audio | Content::H264 | Content::H265 if is_spared => "voice",
        Content::H264 => "h264",
        Content::H265 => "h265",
        Content::Vp8 => "vp8",
        Content::Vp9 => "vp9",
        Content::Av1 => "av1",
        Content::MpegTs => "mpegts",
        Content::Video => "video",
        Content::Layers => "layers",
        _ if responds => "responsive",
        _ if is_spared => "voice",
        Content::Audio => "audio",
        Content::Steady => "steady",
        Content::Unknown => "unknown",
        Content::Pending => return None,
    })
}

impl View<'_> {
    fn port_name(&self, slot: usize) -> Option<String> {
        self.ports.get(slot).map(|port| port.name.clone())
    }

    /// `flows` is what [`Self::flows`] gave.
    pub fn status(&self, flows: &[snapshot::Flow]) -> snapshot::Status {
        let (requests, counts) = (self.requests(), self.router.counts());
        let (streams, gateways) = self.services.hosted.stats();
        let notable = flows.iter().filter(|flow| flow.state < State::Ok);
        snapshot::Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_s: (self.now - self.started).as_secs(),
            mode: self.mode,
            trial: self.management.trial.mode(self.now).is_some(),
            law: self.config.law,
            keys: self.config.keys.len(),
            accept_unsigned: self.config.accept_unsigned,
            interfaces: self.interfaces(),
            slow_path: self.kernel.slow_path,
            udp_gro_off: self.kernel.gro.switched_off(),
            flow_count: flows.len(),
            max_flows: self.config.max_flows,
            level: requests.first().map_or(0.0, |request| request.lambda),
            requests,
            flows: notable.take(HEADLINES).cloned().collect(),
            blind_flows: flows.iter().filter(|flow| flow.blind).count(),
            tables: self.tables.describe(self.now),
            preferences: self.preferences(),
            groups: self.multicast.describe(self.router, self.ports),
            streams,
            gateways,
            counters: snapshot::Counters {
                dropped: counts.dropped,
                marked: counts.marked,
                reports_sent: counts.reports_sent,
                reports_received: counts.reports_received,
                reports_rejected: counts.reports_rejected,
                reports_unauthenticated: counts.reports_unauthenticated,
                reports_over_limit: counts.reports_over_limit,
                reports_without_room: counts.reports_without_room,
                ..self.kernel.totals
            },
        }
    }

    fn preferences(&self) -> Vec<snapshot::Preference> {
        let row = |preference: &Preference| snapshot::Preference {
            flows: preference.flows.to_string(),
            weight: round(f32::from(preference.weight) / 256.0),
            left_s: (preference.until).map(|until| until.saturating_sub(self.now).as_secs()),
        };
        self.management
            .inheritance
            .preferences()
            .iter()
            .map(row)
            .collect()
    }

    fn interfaces(&self) -> Vec<snapshot::Interface> {
        let describe = |port: &Port| {
            let attached = port.attached.as_ref();
            let tc = attached.map(|attached| match attached.attachment.hook() {
                Hook::Tcx => "tcx",
                Hook::Clsact => "clsact",
            });
            let flags = port.kernel_port();
            let fast = self.config.fast_path
                && flags.has(KernelPort::MESH)
                && flags.has(KernelPort::ETHERNET);
            let xdp = fast.then_some(match flags {
                _ if !flags.has(KernelPort::XDP) => "fast",
                _ if flags.has(KernelPort::XDP_TRANSMIT) => "xdp",
                _ => "xdp (receive only)",
            });
            let here = |key: NeighborKey| key.port == u16::from(port.slot);
            snapshot::Interface {
                name: port.name.clone(),
                role: if port.mesh { "mesh" } else { "lan" }.to_owned(),
                state: attached
                    .map_or("missing", |a| if a.link.up { "up" } else { "down" })
                    .to_owned(),
                hooks: tc.into_iter().chain(xdp).map(str::to_owned).collect(),
                neighbors: self
                    .router
                    .neighbors()
                    .filter(|(key, _)| here(*key))
                    .count(),
                trouble: port.trouble.clone(),
                radio: self.radio(port.slot),
            }
        };
        self.ports.iter().map(describe).collect()
    }

    fn radio(&self, slot: u8) -> Option<snapshot::Radio> {
        let radios = self.router.radios();
        let readings = radios.readings(slot)?;
        Some(snapshot::Radio {
            frequency_mhz: readings.channel.map(|channel| channel.frequency_mhz),
            width_mhz: readings.channel.map(|channel| channel.width_mhz),
            stations: readings.stations.len(),
            taken_by_others: radios.taken_by_others(slot).map(round),
            multicast_queue: self.queue(slot, None, readings.multicast),
        })
    }

    fn station(&self, key: NeighborKey) -> Option<snapshot::Station> {
        let (radios, slot) = (self.router.radios(), key.port.try_into().ok()?);
        let station = radios.readings(slot)?.stations.get(&key.mac)?;
        let micros_for_1000 = |cost: Airtime| (1e9 * cost.0).round();
        Some(snapshot::Station {
            tx_bps: station.tx_bps,
            rx_bps: station.rx_bps,
            retries: radios.retries(slot, key.mac).map(round),
            air_out_us: radios.cost_to(slot, Some(key.mac)).map(micros_for_1000),
            air_in_us: radios.cost_from(slot, Some(key.mac)).map(micros_for_1000),
            queue: self.queue(slot, Some(key.mac), station.queue),
        })
    }

    fn queue(
        &self,
        slot: u8,
        to: Option<Mac>,
        totals: Option<QueueCounters>,
    ) -> Option<snapshot::Queue> {
        let (_, queue) = self
            .router
            .radios()
            .queues(slot)
            .find(|(mac, _)| *mac == to)?;
        totals.map(|totals| snapshot::Queue {
            sent: totals.sent,
            dropped: totals.dropped,
            marked: totals.marked,
            backlog: totals.backlog,
            delay_ms: round(1000.0 * queue.delay),
        })
    }

    fn requests(&self) -> Vec<snapshot::Request> {
        let describe = |complaint: &Complaint| {
            let mut meters = self.router.meters().iter();
            let subject = meters.find(|(key, _)| short_id(**key) == complaint.subject);
            snapshot::Request {
                from: asker(complaint),
                own: self.router.is_own(complaint.origin),
                cause: complaint.cause.name().to_owned(),
                lambda: round(complaint.lambda),
                flow: subject.map(|(_, meter)| {
                    let tuple = meter.entry.tuple;
                    format!("{} > {}", tuple.source(), tuple.destination())
                }),
            }
        };
        let mut requests: Vec<_> = self.router.complaints().map(describe).collect();
        requests.sort_by(|a, b| b.lambda.total_cmp(&a.lambda));
        requests
    }

    /// The flows. A relayed group has a row for each branch.
    pub fn rows(&self) -> impl Iterator<Item = &Meter> {
        let meters = || self.router.meters().values();
        let departs = |meter: &Meter| meter.entry.tx.port != 0;
        let branches = meters().filter(|meter| meter.is_multicast() && departs(meter));
        let relayed: HashSet<_> = branches.map(|meter| meter.entry.tuple).collect();
        meters().filter(move |meter| departs(meter) || !relayed.contains(&meter.entry.tuple))
    }

    /// Worst state first, then heaviest.
    pub fn flows(&self) -> Vec<snapshot::Flow> {
        let (rows, context) = (self.rows(), self.context());
        let mut flows: Vec<_> = rows.map(|meter| self.flow(&context, meter)).collect();
        flows.sort_by_key(|flow| (flow.state, u64::MAX - flow.rate_bps, flow.source));
        flows
    }

    pub fn worst(&self, most: usize) -> snapshot::Flows {
        let mut flows = self.flows();
        let omitted = flows.drain(most.min(flows.len())..).len();
        snapshot::Flows { flows, omitted }
    }

    /// What is worked out once for all flows.
    pub fn context(&self) -> Context<'_> {
        Context {
            demands: self.router.demands(),
            byte_rate: self.rows().map(byte_rate).sum(),
        }
    }

    pub fn flow(&self, context: &Context, meter: &Meter) -> snapshot::Flow {
        let (tuple, tx, trunk) = (meter.entry.tuple, &meter.entry.tx, self.router.trunk(meter));
        let slot = usize::from(tx.port).checked_sub(1);
        let health = trunk.upstream().and_then(|from| self.router.health(from));
        let upstream = trunk.entry.rx.survival(trunk.entry.rx.epoch);
        let yielded = upstream.times(self.router.taken(meter).rest());
        let yielded = yielded.rest().to_f32();
        let loss = trunk.hop.share();
        let delay_ms = loss.and(health).map(|health| round(1000.0 * health.delay));
        let lossy = trunk.hop.lost >= 2.0 && loss > Some(NOTICEABLE);
        let mut class = self.management.inheritance.class(self.router, &tuple);
        if tx.terms.is_tunnel() && class.origin == Origin::Default {
            (class.name, class.terms) = (self.config.class_name(tx.terms.number), tx.terms);
        }
        let path_loss = trunk.path.share();
        let path_delay_ms = trunk.path_delay.map(|delay| round(1000.0 * delay.0));
        let limit_ms = match u16::from(class.terms.max_delay) * Terms::DELAY_UNIT_MILLIS {
            0 => LATE_MS,
            own => own.into(),
        };
        let responds = self.router.responds(meter);
        let slowed_for = self.router.slowed_for(meter);
        // A download's queue is of its own making, unless others have its air.
        let is_late = |ms: Option<f32>| {
            ms > Some(limit_ms)
                && (!responds || trunk.is_paced() || self.router.is_short_of_air(meter))
        };
        let frames = self.playback.frames(tuple.id());
        let freezes = frames.is_some_and(|frames| frames.shown < WATCHABLE - 1.5 * yielded);
        // Drops come in runs, which blurs what else is lost. A policer's tell nothing of `yielded`.
        let loses = !responds && path_loss > Some(1.5 * yielded + NOTICEABLE);
        let ravaged = trunk.path.lost >= 2.0 && (freezes || loses);
        let state = match () {
            () if meter.idle_for(self.now) > Duration::from_secs(2) => State::Idle,
            () if lossy && health.is_some_and(|health| health.tolerated) => State::Tolerating,
            () if lossy || is_late(delay_ms) => State::Suffering,
            () if slot.is_none() && (is_late(path_delay_ms) || ravaged) => State::Suffering,
            () if slowed_for.is_some() || responds && yielded > SLIGHTEST_YIELD => State::Slowed,
            () if self.router.is_behind(trunk) => State::Suffering,
            () if yielded > SLIGHTEST_YIELD => State::Yielding,
            () if slot.is_some() && tx.terms.tolerance == Share::NONE => State::Exempt,
            () => State::Ok,
        };
        let owed = context
            .demands
            .of(meter)
            .filter(|_| state != State::Slowed && yielded > SLIGHTEST_YIELD);
        let dropped = meter.totals.all_dropped();
        snapshot::Flow {
            id: format!("{:08x}", short_id(tuple.id())),
            protocol: match tuple.protocol {
                TCP => "tcp",
                ESP => "esp",
                _ => "udp",
            }
            .to_owned(),
            source: tuple.source(),
            destination: tuple.destination(),
            spi: tuple.spi(),
            dscp: tuple.dscp,
            class: Some(class.name),
            class_from: Some(class.origin),
            weight: Some(round(f32::from(class.terms.weight) / 256.0)),
            interface: slot.and_then(|slot| self.port_name(slot)),
            content: content(meter, responds).map(str::to_owned),
            copies_to: (meter.is_multicast() && !meter.is_broadcast()).then(|| mac(tx.next_hop)),
            transport: meter.entry.inspector.transport().map(|transport| {
                match transport {
                    Transport::Srt => "srt",
                    Transport::Rist => "rist",
                    Transport::WebRtc => "webrtc",
                }
                .to_owned()
            }),
            blind: state != State::Idle && tx.thinner.is_blind(),
            state,
            rate_pps: round(slot.map_or(meter.rx_rate, |_| meter.tx_rate)),
            rate_bps: (8.0 * byte_rate(meter)) as u64,
            share: round(byte_rate(meter) / context.byte_rate.max(1.0)),
            loss: loss.map(round),
            delay_ms,
            path_loss: path_loss.map(round),
            path_delay_ms,
            frames,
            yielded: round(yielded),
            requested_by: slowed_for.or(owed.map(|owed| owed.to)).as_ref().map(asker),
            received: trunk.totals.received,
            sent: meter.totals.offered.saturating_sub(dropped),
            dropped,
            dropped_by_layer: meter.totals.dropped,
            refused: tx.refused.into(),
            marked: meter.totals.marked,
            duplicates: trunk.totals.duplicates,
        }
    }

    pub fn neighbors(&self) -> Vec<snapshot::Neighbor> {
        let rows = self.router.neighbors().map(|(key, neighbor)| {
            let health = self.router.health(key).unwrap_or_default();
            let theirs = self.router.complaints().filter(|c| c.origin == key.mac);
            snapshot::Neighbor {
                interface: self.port_name(key.port.into()).unwrap_or_default(),
                address: Some(neighbor.address).filter(|address| !address.is_unspecified()),
                mac: mac(key.mac),
                mtu: neighbor.mtu,
                heard_s: round(self.now.saturating_sub(neighbor.heard).as_secs_f32()),
                loss: health.loss.map(round),
                delay_ms: health.loss.map(|_| round(1000.0 * health.delay)),
                asking: round(health.lambda),
                lambda: round(theirs.map(|c| c.lambda).fold(0.0, f32::max)),
                shared_keys: self.router.shared_keys(key),
                radio: self.station(key),
            }
        });
        rows.collect()
    }
}
