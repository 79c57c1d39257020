//! The event loop.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use faircast_common::{report, tuple};
use faircast_mesh::{EPOCH, LEASE, Mode, Orders, Outgoing, REST, Router};
use faircast_net::clock;
use log::{info, warn};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::args::Args;
use super::clients::render;
use super::describe::View;
use super::describe::account;
use super::groups::Groups;
use super::hosted::Hosted;
use super::kernel::Kernel;
use super::latecomers::Latecomers;
use super::links::{Forwarding, Links};
use super::metrics::http::{Exporter, Scrape, Topic};
use super::operator::Management;
use super::operator::advice::{self, AdviceServer};
use super::os::{now, random};
use super::playback::Playback;
use super::ports::{self, Port};
use super::privileges::Confinement;
use super::radios::Radios;
use super::reports::Heard;
use super::server::{Call, Server};
use super::services::Services;
use super::tables::Tables;
use super::{metrics, supervisor};
use crate::config::{Config, is_special};
use crate::control::Request;
use crate::plane::{self, Plane};
use crate::snapshot;

/// How often the programs are checked for having been removed, which raises no event.
const AUDIT: Duration = Duration::from_secs(2);
/// How long to wait at start for an interface that is only just being made.
const GRACE: Duration = Duration::from_secs(3);
/// A fault is logged again once it has stayed away this long.
const FORGET: Duration = Duration::from_secs(60);
/// A list of flows that some client is still reading serves others too, until it is this old. It may
/// take megabytes, and so stuck clients hold only a few.
const SHARED: Duration = Duration::from_secs(3);

struct Daemon {
    args: Args,
    config: Config,
    started: Duration,
    kernel: Kernel,
    router: Router,
    links: Links,
    ports: Vec<Port>,
    multicast: Groups,
    latecomers: Latecomers,
    services: Services,
    management: Management,
    advice: AdviceServer,
    tables: Tables,
    playback: Playback,
    inbox: mpsc::Sender<Heard>,
    flows: Option<(Duration, Weak<str>)>,
    /// Kept to the end of the epoch, so that scraping in a loop costs little.
    metrics: Option<Arc<str>>,
    /// The services could not all start, and are tried again at each audit.
    services_pending: bool,
    /// What has gone wrong of late, and when, and the last foreign version: each is logged once.
    troubles: BTreeMap<String, Duration>,
    foreign_version: Option<u8>,
}

pub async fn run(args: Args, config: Config) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (inbox, mut reports) = mpsc::channel(64);
    let files = config.key_files().chain(args.config.as_deref());
    let confinement = Confinement {
        files: files.map(Into::into).collect(),
        low_ports: config.has_low_ports(),
    };
    let its_own = confinement.clone();
    let hosted = Hosted::start(move || its_own.apply())?;
    let ((calls, mut requests), (scrapers, mut scrapes)) = (hosted.channel(), hosted.channel());
    let exporter = Exporter::new(scrapers);
    let starting = Server::announce(&config.socket);
    let mut daemon = Daemon::start(args, config, inbox, Services { exporter, hosted }).await?;
    let _server = Server::start(&daemon.config.socket, calls)?;
    drop(starting);
    confinement.apply();
    let mut radios = Radios::start().context("no thread to read the radios")?;
    supervisor::notify("READY=1");

    let forwarding = daemon.config.fast_path.then(Forwarding::watch);
    let forwarding = forwarding.transpose()?.unwrap_or_default();
    let mut logger = daemon.kernel.plane.take_logger();
    let [mut epochs, mut audits] = [EPOCH, AUDIT].map(interval);
    epochs.set_missed_tick_behavior(MissedTickBehavior::Delay);
    audits.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = epochs.tick() => {
                radios.update(&daemon.ports, &mut daemon.router);
                daemon.epoch();
                logger.iter_mut().for_each(plane::Logger::flush);
            }
            () = sleep(daemon.deadline().saturating_sub(now())) => {}
            Some(heard) = reports.recv() => daemon.hear(&heard),
            Some(call) = requests.recv() => daemon.answer(call).await,
            Some(scrape) = scrapes.recv() => daemon.show(scrape),
            (ends, to) = daemon.advice.asked() => daemon.advice.answer(&mut daemon.router, ends, &to),
            () = daemon.links.changed() => daemon.follow_links(),
            () = forwarding.changed() => {
                daemon.kernel.forget_routes().unwrap_or_else(|error| daemon.note(&error));
            }
            _ = audits.tick() => {
                daemon.follow_links();
                daemon.start_services().await?;
                daemon.open_advice();
                supervisor::notify("WATCHDOG=1");
            }
            _ = hangup.recv() => if let Err(error) = daemon.reload().await {
                warn!("{error:#}");
            },
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
        }
        let arrivals = |id| daemon.kernel.plane.flow(id).map(|flow| flow.rx);
        daemon.router.listen(now(), arrivals);
        let reports = daemon.router.reports(now());
        daemon.send(reports);
        daemon.serve_management();
    }
    let goodbyes = daemon.router.goodbyes();
    daemon.send(goodbyes);
    // Neighbours stop within an epoch, and what is in their queues must still be stripped and restored.
    let idle = Orders {
        epoch: u16::MAX,
        ..Orders::default()
    };
    daemon.order(&idle, Duration::ZERO)?;
    sleep(3 * EPOCH).await;
    // Lets the senders say goodbye.
    _ = timeout(
        EPOCH,
        daemon.services.hosted.update(Some(Config::default())),
    )
    .await;
    daemon.management.history.close(now());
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
    let same_but_for_case = |wanted: &String| {
        present
            .iter()
            .find(|name| name.eq_ignore_ascii_case(wanted))
    };
    if let Some(name) = config.interfaces.iter().find_map(same_but_for_case) {
        bail!("no such interface; letter case matters, so did you mean {name}?");
    }
    bail!(
        "no such interface: {}; name one of {}, or pass --wait if it comes later",
        config.interfaces.join(", "),
        present.join(", ")
    )
}

impl Daemon {
    async fn start(
        args: Args,
        config: Config,
        inbox: mpsc::Sender<Heard>,
        services: Services,
    ) -> Result<Self> {
        let plane = Plane::load(plane::Options {
            max_flows: config.max_flows,
            fast_path: config.fast_path,
        })?;
        Server::clear(&config.socket)?;
        let links = Links::watch()?;
        if !config.wait {
            expect_interface(&links, &config).await?;
        }
        let mut daemon = Self {
            started: now(),
            router: Router::new(now(), config.law, config.mode, random()?),
            ports: ports::from_config(&config),
            args,
            config,
            kernel: Kernel::new(plane, random()?),
            links,
            multicast: Groups::default(),
            latecomers: Latecomers::default(),
            services,
            management: Management::new(random()?),
            advice: AdviceServer::default(),
            tables: Tables::default(),
            playback: Playback::default(),
            inbox,
            flows: None,
            metrics: None,
            services_pending: true,
            troubles: BTreeMap::new(),
            foreign_version: None,
        };
        daemon.open_history()?;
        daemon.start_services().await?;
        daemon.apply_config()?;
        let links = daemon.links.list()?;
        for port in &mut daemon.ports {
            port.sync(&links, &mut daemon.kernel.plane, &daemon.inbox)?;
            port.prepare(&mut daemon.kernel.plane)?;
        }
        daemon.follow_links();
        daemon.try_epoch()?;
        Ok(daemon)
    }

    /// With `wait`, nobody may be there to mend the file, and the history is kept in memory.
    fn open_history(&mut self) -> Result<()> {
        let path = self.config.history.as_deref();
        match path.map_or(Ok(()), |path| self.management.history.keep_in(path)) {
            Err(error) if self.config.wait => self.note(&error),
            opened => opened?,
        }
        Ok(())
    }

    /// A trial's, or else the config's.
    fn mode(&self) -> Mode {
        (self.management.trial.mode(now())).unwrap_or(self.config.mode)
    }

    /// With `wait`, an address or a route that is not there yet holds up nothing else.
    async fn start_services(&mut self) -> Result<()> {
        if self.services_pending {
            match self.services.apply(&self.config).await {
                Ok(()) => self.services_pending = false,
                Err(error) if self.config.wait => self.note(&error.context("still trying")),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn apply_config(&mut self) -> Result<()> {
        let config = &self.config;
        self.kernel.set_classes(&config.classes())?;
        self.router.set_classes(config.classes());
        self.management.configure(config);
        self.router.set_keys(&config.keys, config.accept_unsigned);
        self.router.set_on_demand(config.multicast.on_demand);
        config
            .warnings()
            .iter()
            .for_each(|warning| warn!("{warning}"));
        Ok(())
    }

    /// Takes up the whole file, or none of it.
    async fn reload(&mut self) -> Result<snapshot::Reloaded> {
        ensure!(
            self.args.config.is_some() || !self.args.key_file.is_empty(),
            "there is nothing to reload; start faircastd with --config FILE"
        );
        if let Some(path) = &self.args.config {
            // A pipe would read as an empty config, or hold up the daemon for ever.
            let shown = path.display();
            ensure!(
                !is_special(path),
                "{shown} is not a plain file, so nothing was reloaded"
            );
        }
        let (old, new) = (&self.config, self.args.config()?);
        let fixed = [
            ("interfaces", old.interfaces == new.interfaces),
            ("multicast.lan", old.multicast.lan == new.multicast.lan),
            ("socket", old.socket == new.socket),
            ("history", old.history == new.history),
            ("fast_path", old.fast_path == new.fast_path),
            ("max_flows", old.max_flows == new.max_flows),
        ];
        for (key, same) in fixed {
            ensure!(
                same,
                "`{key}` cannot change while running, so nothing was reloaded; restart faircastd"
            );
        }
        let changed = self.services.change(old, &new).await;
        changed.context("nothing was reloaded")?;
        if old.keys != new.keys {
            info!(
                "mesh keys: {} in place of {}",
                new.keys.len(),
                old.keys.len()
            );
            self.router.greet(now());
        }
        (self.config, self.services_pending) = (new, false);
        self.apply_config()?;
        info!("reloaded the config");
        Ok(snapshot::Reloaded {
            classes: self.router.classes().len.into(),
        })
    }

    fn follow_links(&mut self) {
        let links = match self.links.list() {
            Ok(links) => links,
            Err(error) => return self.note(&error),
        };
        for port in &mut self.ports {
            if let Err(error) = port.sync(&links, &mut self.kernel.plane, &self.inbox) {
                port.note(format!("{error:#}"));
            }
            self.router.set_port(now(), port.slot, port.interface());
        }
        if let Err(error) = self.kernel.follow_links(&links, &self.ports) {
            self.note(&error);
        }
    }

    fn note(&mut self, error: &anyhow::Error) {
        let (trouble, now) = (format!("{error:#}"), now());
        self.troubles.retain(|_, seen| now < *seen + FORGET);
        if self.troubles.insert(trouble.clone(), now).is_none() {
            warn!("{trouble}");
        }
    }

    fn epoch(&mut self) {
        self.metrics = None;
        // Even a weak reference keeps the memory.
        self.flows.take_if(|(_, answer)| answer.strong_count() == 0);
        if let Err(error) = self.try_epoch() {
            self.note(&error);
        }
        if self.management.wants_sample(now()) {
            let (flows, wall) = (account::sample(&self.view()), clock::wall().as_secs());
            self.management.sample(now(), wall, &self.router, &flows);
        }
    }

    /// If the flows cannot be read the lease is not renewed, and the kernel lets everything pass.
    fn try_epoch(&mut self) -> Result<()> {
        let now = now();
        self.router.set_policy(self.config.law, self.mode());
        let Kernel { plane, hosts, .. } = &mut self.kernel;
        plane.for_each_due_flow(REST, |key, flow| {
            self.router.read(now, key, &hosts.between_routers(flow));
            self.router.rests(key)
        })?;
        let entered =
            plane.take_sources(|group| self.multicast.is_requested(tuple::address(group)))?;
        (plane.holder).take(|held| self.latecomers.keep(now, held, &self.router))?;
        let lists = hosts.update(now, self.router.neighbors().map(|(key, _)| key).collect());
        let reports = self.router.post(lists);
        self.send(reports);
        let entered = (entered.into_iter()).map(|(group, how)| (tuple::address(group), how));
        self.multicast
            .update(now, &self.config, &self.ports, entered, &mut self.router);
        self.management.epoch(now, &mut self.router);
        let orders = self.router.close_epoch(now);
        self.latecomers.serve(now, &self.router, &self.ports);
        let (router, classes) = (&self.router, &self.management.inheritance);
        (self.tables).update(now, router, &orders, &self.kernel, &self.multicast, classes);
        self.order(&orders, now + LEASE)?;
        let is_for_us = |meter: &_| self.multicast.receives(meter);
        (self.playback).update(now, &self.router, &mut self.kernel.plane, is_for_us)
    }

    fn order(&mut self, orders: &Orders, lease: Duration) -> Result<()> {
        self.kernel
            .write(orders, lease, &self.router, &self.ports, &self.multicast)
    }

    fn hear(&mut self, Heard { slot, from, bytes }: &Heard) {
        let known = self.router.peers().count();
        let arrivals = |id| self.kernel.plane.flow(id).map(|flow| flow.rx);
        if let Err(report::Error::Version(version)) =
            self.router.receive(now(), *slot, *from, bytes, arrivals)
            && self.foreign_version.replace(version).is_none()
        {
            warn!(
                "{from} sends reports of version {version}, and counts as a plain router; upgrade this one"
            );
        }
        if let Some(mail) = self.management.hear(now(), &mut self.router) {
            self.kernel.hosts.hear(now(), &mail);
        }
        // A new neighbour's stamps may come before the epoch ends.
        if self.router.peers().count() != known
            && let Err(error) = self.kernel.write_neighbors(&self.router, &self.ports)
        {
            self.note(&error);
        }
    }

    fn deadline(&self) -> Duration {
        (self.router.deadline()).min(self.management.deadline().unwrap_or(Duration::MAX))
    }

    fn serve_management(&mut self) {
        while let Some((survey, question, begun)) =
            self.management.take_question(now(), &self.router)
        {
            let account = account::complete(&self.view(), question, begun);
            self.management.reply(now(), survey, &account);
        }
        let reports = self.management.poll(now(), &mut self.router);
        self.send(reports);
    }

    fn open_advice(&mut self) {
        let failed = "programs get no advice from this daemon, since another has the socket for it";
        if let Err(error) = self.advice.open().context(failed) {
            self.note(&error);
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
            mode: self.mode(),
            multicast: &self.multicast,
            services: &self.services,
            started: self.started,
            kernel: &self.kernel,
            management: &self.management,
            tables: &self.tables,
            playback: &self.playback,
        }
    }

    async fn answer(&mut self, (request, reply): Call) {
        let view = self.view();
        let answer = match request {
            Request::Status => render(&view.status(&view.flows())),
            Request::Flows => self.flows(),
            Request::Worst(most) => render(&view.worst(most)),
            Request::Neighbors => render(&snapshot::Neighbors {
                neighbors: view.neighbors(),
            }),
            Request::Reload => self.reload().await.and_then(|done| render(&done)),
            Request::Survey(question) => return self.management.ask(now(), question, reply),
            Request::Advise(flows) => render(&advice::advise(now(), &mut self.router, flows, None)),
            Request::Follow(flows, last) => {
                render(&advice::advise(now(), &mut self.router, flows, Some(last)))
            }
        };
        _ = reply.send(answer);
    }

    fn flows(&mut self) -> Result<Arc<str>> {
        let recent = self
            .flows
            .as_ref()
            .filter(|(made, _)| now() < *made + SHARED);
        if let Some(answer) = recent.and_then(|(_, answer)| answer.upgrade()) {
            return Ok(answer);
        }
        let answer = render(&self.view().worst(usize::MAX))?;
        self.flows = Some((now(), Arc::downgrade(&answer)));
        Ok(answer)
    }

    fn show(&mut self, (topic, reply): Scrape) {
        let page = match topic {
            Topic::Metrics => Ok(self.metrics()),
            Topic::Survey(question) => return self.management.show(now(), question, reply),
        };
        _ = reply.send(page);
    }

    fn metrics(&mut self) -> Arc<str> {
        let page = self.metrics.take().unwrap_or_else(|| {
            let view = self.view();
            let flows = view.flows();
            metrics::render(&view.status(&flows), &flows, &view.neighbors()).into()
        });
        Arc::clone(self.metrics.insert(page))
    }
}
