//! One running gateway.

use std::future::pending;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use faircast_base::canonical;
use faircast_net::advice::Adviser;
use faircast_net::{HostPort, Service, Tasks, lock};
use socket2::Socket;
use tokio::task::AbortHandle;

use super::config::{Plan, about};
use super::port::{BATCH, Clock, Port, connect, queued};
use crate::trust::random_seed;
use crate::{Channel, FirstHop, Gateway, GatewayStats, Transmit};

const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);
/// Seconds without a packet after which a receiver's socket is closed.
const OUTLET_TIMEOUT: f64 = 60.0;
/// Seconds between two looks at the daemon's advice, which changes four times a second.
const ADVICE_INTERVAL: f64 = 0.1;

type Shared = Arc<Mutex<Gateway>>;

pub struct Hosted {
    plan: Plan,
    clock: Clock,
    gateway: Shared,
    tasks: Tasks,
    resolver: Option<AbortHandle>,
    /// What each name last resolved to.
    names: Arc<Mutex<Vec<(HostPort, SocketAddr)>>>,
}

impl Hosted {
    /// It has no receivers until it is updated.
    fn open(plan: Plan) -> io::Result<Self> {
        let ports = Ports {
            listen: plan.listen.addr(),
            rtp: Port::bind(&plan.listen)?,
            rtcp: Port::bind(&plan.listen.next_port())?,
            spare: None,
            outlets: Vec::new(),
            last_error: None,
        };
        let clock = Clock::start();
        let mut gateway = Gateway::new(plan.settings.clone(), random_seed()?);
        gateway.set_epoch(clock.epoch());
        let gateway = Arc::new(Mutex::new(gateway));
        let tasks = Tasks::default();
        tasks.spawn(carry(ports, gateway.clone(), clock));
        Ok(Self {
            plan,
            clock,
            gateway,
            tasks,
            resolver: None,
            names: Arc::default(),
        })
    }

    pub fn stats(&self) -> GatewayStats {
        GatewayStats {
            name: self.plan.name.clone(),
            listen: self.plan.listen.addr().to_string(),
            failure: self.tasks.failure(),
            ..lock(&self.gateway).stats(self.clock.now())
        }
    }
}

impl Service for Hosted {
    type Plan = Plan;

    fn start(plan: &Plan) -> io::Result<Self> {
        Self::open(plan.clone()).map_err(|error| about(&plan.name, &error))
    }

    fn plan(&self) -> &Plan {
        &self.plan
    }

    fn serves(&self, plan: &Plan) -> bool {
        let same = self.plan.listen == plan.listen && self.plan.settings == plan.settings;
        same && self.tasks.failure().is_none()
    }

    fn blocks(&self, plan: &Plan) -> bool {
        self.plan.collides(plan)
    }

    /// Takes the plan's name and receivers.
    fn update(&mut self, plan: &Plan) {
        self.resolver.take().inspect(AbortHandle::abort);
        let list = List {
            to: plan.to.clone(),
            names: self.names.clone(),
            gateway: self.gateway.clone(),
            clock: self.clock,
        };
        lock(&self.names).retain(|(name, _)| plan.to.contains(name));
        list.publish();
        if plan.to.iter().any(|to| to.literal().is_none()) {
            self.resolver = Some(self.tasks.spawn(list.follow_names()));
        }
        self.plan = plan.clone();
    }

    async fn stop(self) {
        self.tasks.stop().await;
    }
}

struct List {
    to: Vec<HostPort>,
    names: Arc<Mutex<Vec<(HostPort, SocketAddr)>>>,
    gateway: Shared,
    clock: Clock,
}

impl List {
    fn publish(&self) {
        let names = lock(&self.names);
        let literal = self.to.iter().filter_map(HostPort::literal);
        let all = literal.chain(names.iter().map(|(_, address)| *address));
        let all: Vec<_> = all.map(canonical).collect();
        lock(&self.gateway).set_receivers(self.clock.now(), &all);
    }

    /// A router may start before its resolver does, and a name may move.
    async fn follow_names(self) {
        for round in 0u64.. {
            for name in self.to.iter().filter(|to| to.literal().is_none()) {
                match name.resolve().await {
                    Ok(address) => {
                        let mut names = lock(&self.names);
                        names.retain(|(known, _)| known != name);
                        names.push((name.clone(), address));
                    }
                    Err(error) if round == 0 => log::warn!("{error}; still trying"),
                    Err(_) => {}
                }
                self.publish();
            }
            tokio::time::sleep(RESOLVE_INTERVAL).await;
        }
    }
}

struct Ports {
    listen: SocketAddr,
    rtp: Port,
    rtcp: Port,
    /// For RTCP with those that `listen` cannot reach.
    spare: Option<Port>,
    /// A socket for each receiver's RTP, and its last use. Packets for a host that has vanished wait
    /// in the kernel, and would fill a shared socket's buffer.
    outlets: Vec<(SocketAddr, Socket, f64)>,
    last_error: Option<f64>,
}

impl Ports {
    /// Whether a packet to `to` can have the listening address as its source.
    fn reaches(&self, to: SocketAddr) -> bool {
        let own = self.listen.ip();
        let family = own.is_ipv4() == to.is_ipv4() || own == Ipv6Addr::UNSPECIFIED;
        family && !own.is_multicast() && (!own.is_loopback() || to.ip().is_loopback())
    }

    fn send_rtcp(&mut self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        if self.reaches(to) {
            return self.rtcp.send(to, None, bytes);
        }
        let spare = match self.spare.take() {
            Some(spare) => spare,
            None => Port::bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into())
                .or_else(|_| Port::bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)).into()))?,
        };
        self.spare.insert(spare).send(to, None, bytes)
    }

    /// Returns whether an earlier packet was refused.
    fn send_rtp(&mut self, now: f64, to: SocketAddr, bytes: &[u8]) -> io::Result<bool> {
        let outlet = match self.outlets.iter().position(|outlet| outlet.0 == to) {
            Some(index) => self.outlets.swap_remove(index).1,
            None => {
                self.outlets
                    .retain(|(.., used)| now - used < OUTLET_TIMEOUT);
                match self.reaches(to) {
                    true => self.rtp.outlet(to)?,
                    false => connect(None, to)?,
                }
            }
        };
        let sent = match outlet.send(bytes) {
            // That was news of an earlier packet, and the player may have started since.
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                outlet.send(bytes).map(|_| true)
            }
            sent => sent.map(|_| false),
        };
        // Otherwise it is opened anew, since the gateway's own address may have changed.
        let routed = |error: &io::Error| {
            !matches!(error.raw_os_error(), Some(libc::ENETUNREACH | libc::EINVAL))
        };
        if sent.as_ref().err().is_none_or(routed) {
            self.outlets.push((to, outlet, now));
        }
        sent
    }

    fn outlet(&self, to: SocketAddr) -> Option<&Socket> {
        let outlet = self.outlets.iter().find(|outlet| outlet.0 == to);
        outlet.map(|(_, socket, _)| socket)
    }

    /// The address that RTP for `to` leaves from.
    fn source(&self, to: SocketAddr) -> Option<SocketAddr> {
        self.outlet(to)?.local_addr().ok()?.as_socket()
    }

    fn send(&mut self, now: f64, Transmit { channel, to, bytes }: Transmit, gateway: &mut Gateway) {
        let sent = match channel {
            Channel::Rtp => {
                let sent = self.send_rtp(now, to, &bytes);
                gateway.on_sent(now, to, || FirstHop {
                    queued: self.outlet(to).map_or(0, queued),
                    refused: matches!(sent, Ok(true)),
                });
                sent.map(drop)
            }
            Channel::Rtcp => self.send_rtcp(to, &bytes),
        };
        // A full socket is a full queue on the first hop, and the loss tells of it.
        if let Some(error) = sent.err().filter(|e| e.kind() != io::ErrorKind::WouldBlock)
            && (self.last_error.replace(now)).is_none_or(|at| now - at > OUTLET_TIMEOUT)
        {
            log::warn!("cannot send to {to}: {error}");
        }
    }
}

async fn carry(mut ports: Ports, shared: Shared, clock: Clock) {
    let mut buf = vec![0; u16::MAX.into()];
    let (mut adviser, mut advised) = (Adviser::default(), 0.0);
    loop {
        let wake = {
            let (mut gateway, now) = (lock(&shared), clock.now());
            if now - advised >= ADVICE_INTERVAL {
                advised = now;
                let time = Duration::from_secs_f64(now);
                gateway.advise(now, |to| adviser.rate(time, ports.source(to)?, to));
            }
            for _ in 0..BATCH {
                let Some(datagram) = ports.rtp.try_recv(&mut buf) else {
                    break;
                };
                gateway.on_rtp(clock.now(), datagram.from, datagram.bytes);
            }
            for port in [&ports.rtcp].into_iter().chain(&ports.spare) {
                for _ in 0..BATCH {
                    let Some(datagram) = port.try_recv(&mut buf) else {
                        break;
                    };
                    let arrived = clock.now() - datagram.age;
                    gateway.on_rtcp(arrived, datagram.from, datagram.bytes);
                }
            }
            for _ in 0..16 * BATCH {
                let now = clock.now();
                let Some(transmit) = gateway.poll(now) else {
                    break;
                };
                ports.send(now, transmit, &mut gateway);
            }
            gateway.wake()
        };
        // A port that is always readable must not keep other streams and gateways from running.
        tokio::task::yield_now().await;
        let spare = async {
            match &ports.spare {
                Some(port) => port.readable().await,
                None => pending().await,
            }
        };
        tokio::select! {
            () = ports.rtp.readable() => {}
            () = ports.rtcp.readable() => {}
            () = spare => {}
            () = clock.sleep_until(wake) => {}
        }
    }
}
