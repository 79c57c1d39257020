//! The event loop.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use faircast_common::control::{self as kernel, Control, Directive, NeighborKey};
use faircast_common::{report, tuple};
use log::{info, warn};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::args::Args;
use super::config::Config;
use super::control::{Request, Server};
use super::describe::View;
use super::groups::Groups;
use super::links::Links;
use super::mirror::Mirror;
use super::ports::{self, Port};
use super::reports::Heard;
use super::snapshot::{self, State};
use crate::mesh::{EPOCH, Outgoing, Router};
use crate::plane::{self, Plane};
use crate::transport::Relays;

/// How long the kernel goes on obeying an agent that has fallen silent.
const LEASE: Duration = Duration::from_secs(2);
/// How often the programs are checked for having been removed, which raises no event.
const AUDIT: Duration = Duration::from_secs(2);
/// How long to wait at start for an interface that is only just being made.
const GRACE: Duration = Duration::from_secs(3);
/// The most flows that `status` lists.
const HEADLINES: usize = 10;

struct Daemon {
    args: Args,
    config: Config,
    started: Duration,
    plane: Plane,
    router: Router,
    links: Links,
    ports: Vec<Port>,
    multicast: Groups,
    streams: Relays,
    inbox: mpsc::Sender<Heard>,
    generation: u8,
    directives: Mirror<u64, Directive>,
    neighbors: Mirror<NeighborKey, u16>,
    groups: Mirror<[u32; 4], u8>,
    /// The kernel's counters as last read, which wrap, and their running totals, which do not.
    counted: kernel::Counters,
    totals: snapshot::Counters,
    /// The last thing that went wrong in an epoch, and the last foreign version: each is logged once.
    trouble: Option<String>,
    foreign_version: Option<u8>,
}

fn now() -> Duration {
    Duration::from_nanos(plane::monotonic_nanos())
}

pub fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}

pub async fn run(args: Args) -> Result<()> {
    let config = args.config()?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (inbox, mut reports) = mpsc::channel(64);
    let (calls, mut requests) = mpsc::channel(1);
    let mut daemon = Daemon::start(args, config, inbox).await?;
    let _server = Server::start(&daemon.config.socket, calls)?;

    let mut logger = daemon.plane.take_logger();
    let [mut epochs, mut audits] = [EPOCH, AUDIT].map(interval);
    epochs.set_missed_tick_behavior(MissedTickBehavior::Delay);
    audits.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = epochs.tick() => {
                daemon.epoch();
                logger.iter_mut().for_each(plane::Logger::flush);
            }
            () = sleep(daemon.router.deadline().saturating_sub(now())) => {}
            Some(heard) = reports.recv() => daemon.hear(&heard),
            Some((request, reply)) = requests.recv() => drop(reply.send(daemon.answer(request).await)),
            () = daemon.links.changed() => daemon.follow_links(),
            _ = audits.tick() => daemon.follow_links(),
            _ = hangup.recv() => if let Err(error) = daemon.reload().await {
                warn!("{error:#}");
            },
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
        let reports = daemon.router.reports(now());
        daemon.send(reports);
    }
    daemon.send(daemon.router.farewells());
    // Stamps that are already on their way must still be stripped.
    daemon
        .plane
        .set_control(&daemon.control(u16::MAX, Duration::ZERO))?;
    sleep(EPOCH + EPOCH / 5).await;
    Ok(())
}

/// Fails unless one of the mesh interfaces is there, or comes within [`GRACE`].
async fn expect_interface(links: &Links, config: &Config) -> Result<()> {
    let appears = async {
        while !links
            .list()?
            .iter()
            .any(|link| config.interfaces.contains(&link.name))
        {
            links.changed().await;
        }
        Ok(())
    };
    if let Ok(result) = timeout(GRACE, appears).await {
        return result;
    }
    let present: Vec<_> = links.list()?.into_iter().map(|link| link.name).collect();
    bail!(
        "no such interface: {}; name one of {}, or pass --wait if it comes later",
        config.interfaces.join(", "),
        present.join(", ")
    )
}

impl Daemon {
    async fn start(args: Args, config: Config, inbox: mpsc::Sender<Heard>) -> Result<Self> {
        let plane = Plane::load(plane::Options {
            max_flows: config.max_flows,
            fast_path: config.fast_path,
        })?;
        Server::clear(&config.socket)?;
        let links = Links::watch()?;
        if !config.wait {
            expect_interface(&links, &config).await?;
        }
        let mut streams = Relays::default();
        streams.apply(&config.send, &config.recv).await?;
        let mut daemon = Self {
            started: now(),
            router: Router::new(now(), config.law, config.mode, random_seed()),
            ports: ports::from_config(&config),
            args,
            config,
            plane,
            links,
            multicast: Groups::default(),
            streams,
            inbox,
            generation: 0,
            directives: Mirror::default(),
            neighbors: Mirror::default(),
            groups: Mirror::default(),
            counted: kernel::Counters::default(),
            totals: snapshot::Counters::default(),
            trouble: None,
            foreign_version: None,
        };
        daemon.apply_config()?;
        let links = daemon.links.list()?;
        for port in &mut daemon.ports {
            port.sync(&links, &mut daemon.plane, &daemon.inbox)?;
        }
        daemon.follow_links();
        daemon.try_epoch()?;
        Ok(daemon)
    }

    fn apply_config(&mut self) -> Result<()> {
        self.plane.set_classes(&self.config.classes())?;
        self.generation = self.generation % (u8::MAX - 1) + 1;
        self.router.set_policy(self.config.law, self.config.mode);
        self.router.set_on_demand(self.config.multicast.on_demand);
        Ok(())
    }

    /// Takes up the whole file, or none of it.
    async fn reload(&mut self) -> Result<snapshot::Reloaded> {
        ensure!(
            self.args.config.is_some(),
            "there is nothing to reload; start faircastd with --config FILE"
        );
        let (old, new) = (&self.config, self.args.config()?);
        let fixed = [
            ("interfaces", old.interfaces == new.interfaces),
            ("multicast.lan", old.multicast.lan == new.multicast.lan),
            ("socket", old.socket == new.socket),
            ("fast_path", old.fast_path == new.fast_path),
            ("max_flows", old.max_flows == new.max_flows),
        ];
        for (key, same) in fixed {
            ensure!(
                same,
                "`{key}` cannot change while running, so nothing was reloaded; restart faircastd"
            );
        }
        let streams = self.streams.apply(&new.send, &new.recv).await;
        streams.context("nothing was reloaded")?;
        self.config = new;
        self.apply_config()?;
        info!("reloaded the config");
        Ok(snapshot::Reloaded {
            classes: self.config.classes().len.into(),
        })
    }

    fn follow_links(&mut self) {
        let links = match self.links.list() {
            Ok(links) => links,
            Err(error) => return self.note(&error),
        };
        for port in &mut self.ports {
            if let Err(error) = port.sync(&links, &mut self.plane, &self.inbox) {
                port.note(format!("{error:#}"));
            }
            self.router.set_port(now(), port.slot, port.interface());
        }
    }

    fn note(&mut self, error: &anyhow::Error) {
        let trouble = format!("{error:#}");
        if self.trouble.as_ref() != Some(&trouble) {
            warn!("{trouble}");
            self.trouble = Some(trouble);
        }
    }

    fn epoch(&mut self) {
        if let Err(error) = self.try_epoch() {
            self.note(&error);
        }
    }

    /// If the flows cannot be read the lease is not renewed, and the kernel lets everything pass.
    fn try_epoch(&mut self) -> Result<()> {
        let now = now();
        self.plane
            .for_each_flow(|key, flow| self.router.read(now, key, flow))?;
        let entered = self.plane.take_sources()?.into_iter().map(tuple::address);
        self.multicast
            .update(now, &self.config, &self.ports, entered, &mut self.router);
        let orders = self.router.close_epoch(now);
        self.plane.remove_flows(&orders.expired);
        let groups = self.multicast.entries();
        let written = [
            self.directives.sync(&orders.directives, |key, value| {
                self.plane.set_directive(key, value)
            }),
            self.groups
                .sync(&groups, |key, value| self.plane.set_group(key, value)),
            self.sync_neighbors(),
        ];
        let mut control = self.control(orders.epoch, now + LEASE);
        control
            .ports
            .iter_mut()
            .for_each(|port| port.level = orders.level);
        self.plane.set_control(&control)?;
        self.count()?;
        written.into_iter().collect()
    }

    fn control(&self, epoch: u16, lease: Duration) -> Control {
        let mut control = Control {
            lease: Control::clock(lease.as_nanos() as u64),
            epoch,
            generation: self.generation,
            lan_default: self.multicast.lan_default(),
            ..Control::default()
        };
        for (entry, port) in control.ports.iter_mut().zip(&self.ports) {
            *entry = port.kernel_port();
            if entry.has(kernel::Port::ETHERNET) {
                entry.multicast_mtu = self.router.multicast_mtu(port.slot);
            }
        }
        control
    }

    fn sync_neighbors(&mut self) -> Result<()> {
        let stampable = self.router.neighbors().filter_map(|(key, neighbor)| {
            let own = self.ports.get(usize::from(key.port))?.interface()?;
            Some((key, neighbor.mtu.min(own.mtu)))
        });
        let wanted = BTreeMap::from_iter(stampable);
        self.neighbors
            .sync(&wanted, |key, value| self.plane.set_neighbor(key, value))
    }

    fn count(&mut self) -> Result<()> {
        let new = self.plane.counters()?;
        let old = std::mem::replace(&mut self.counted, new);
        macro_rules! accumulate {
            ($($counter:ident),*) => {
                $(self.totals.$counter += u64::from(new.$counter.wrapping_sub(old.$counter));)*
            };
        }
        accumulate!(
            stamped,
            stripped,
            disregarded,
            fast_forwarded,
            relayed,
            duplicates,
            untracked,
            errors
        );
        Ok(())
    }

    fn hear(&mut self, Heard { slot, from, bytes }: &Heard) {
        let arrivals = |id| self.plane.flow(id).map(|flow| flow.rx);
        if let Err(report::Error::Version(version)) =
            self.router.receive(now(), *slot, *from, bytes, arrivals)
            && self.foreign_version.replace(version).is_none()
        {
            warn!(
                "{from} sends reports of version {version}, and counts as a plain router; upgrade this one"
            );
        }
    }

    fn send(&mut self, reports: Vec<Outgoing>) {
        for report in reports {
            self.ports[usize::from(report.slot)].send(&report);
        }
    }

    fn view(&self) -> View<'_> {
        View {
            now: now(),
            router: &self.router,
            ports: &self.ports,
            config: &self.config,
        }
    }

    async fn answer(&mut self, request: Request) -> Result<Vec<u8>> {
        Ok(match request {
            Request::Status => serde_json::to_vec(&self.status()),
            Request::Flows => serde_json::to_vec(&snapshot::Flows {
                flows: self.view().flows(),
            }),
            Request::Neighbors => serde_json::to_vec(&snapshot::Neighbors {
                neighbors: self.view().neighbors(),
            }),
            Request::Reload => serde_json::to_vec(&self.reload().await?),
        }?)
    }

    fn status(&self) -> snapshot::Status {
        let view = self.view();
        let (requests, mut flows) = (view.requests(), view.flows());
        let flow_count = flows.len();
        flows.retain(|flow| flow.state < State::Ok);
        flows.truncate(HEADLINES);
        let counts = self.router.counts();
        snapshot::Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            uptime_s: (view.now - self.started).as_secs(),
            mode: self.config.mode,
            law: self.config.law,
            interfaces: view.interfaces(),
            flow_count,
            max_flows: self.config.max_flows,
            level: requests.first().map_or(0.0, |request| request.lambda),
            requests,
            flows,
            groups: self.multicast.describe(&self.router),
            streams: self.streams.stats(),
            counters: snapshot::Counters {
                dropped: counts.dropped,
                marked: counts.marked,
                reports_sent: counts.reports_sent,
                reports_received: counts.reports_received,
                reports_rejected: counts.reports_rejected,
                ..self.totals
            },
        }
    }
}
