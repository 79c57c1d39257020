//! One running client.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use faircast_base::{Key, canonical, invalid};
use faircast_net::{Output, UdpUrl, lock};
use tokio::task::JoinSet;

use super::port::{BATCH, Clock, Port, check_pair, overlap};
use crate::trust::random_seed;
use crate::wire::is_control;
use crate::{Client, ClientStats, control_address};

/// Reports leave from the address that the gateway sends to, of all that this host may have. After
/// this many seconds without a packet that address may be out of reach, and the routes choose.
const REACHED_FOR: f64 = 2.5;

struct Shared {
    /// Where the gateway last reached this host, and when.
    reached: Mutex<Option<(IpAddr, f64)>>,
    client: Mutex<Client>,
    clock: Clock,
    rtp: Port,
    rtcp: Port,
}

impl Shared {
    fn source(&self, to: SocketAddr) -> io::Result<SocketAddr> {
        let recent = lock(&self.reached).filter(|(_, at)| self.clock.now() - at < REACHED_FOR);
        self.rtcp.source(to, recent.map(|(ip, _)| ip))
    }

    fn report(&self, to: SocketAddr, report: &[u8]) -> io::Result<()> {
        self.rtcp.send(to, Some(self.source(to)?.ip()), report)
    }
}

pub struct HostedClient {
    shared: Arc<Shared>,
    _task: JoinSet<()>,
}

impl HostedClient {
    /// What [`Self::start`] would refuse before it opens a port.
    pub fn check(listen: SocketAddr, player: &UdpUrl, gateway_port: Option<u16>) -> io::Result<()> {
        check_pair("--listen", listen.port())?;
        check_pair("--to", player.addr().port())?;
        gateway_port.map_or(Ok(()), |port| check_pair("--gateway", port))?;
        if *player == player.addr().into() && overlap(listen, player.addr()) {
            return Err(invalid(format!(
                "{player} is too near to where the stream comes in: RTP and RTCP take two ports"
            )));
        }
        Ok(())
    }

    /// All addresses are those of RTP.
    pub fn start(
        listen: SocketAddr,
        player: &UdpUrl,
        gateway: Option<SocketAddr>,
        key: Option<&Key>,
    ) -> io::Result<Self> {
        Self::check(listen, player, gateway.map(|gateway| gateway.port()))?;
        let outputs = [
            Output::new(player.clone())?,
            Output::new(player.next_port())?,
        ];
        let gateway = gateway.map(canonical).map(control_address);
        let shared = Arc::new(Shared {
            client: Mutex::new(Client::new(gateway, key, random_seed()?)),
            reached: Mutex::default(),
            clock: Clock::start(),
            rtp: Port::bind(&listen.into())?,
            rtcp: Port::bind(&control_address(listen).into())?,
        });
        let mut task = JoinSet::new();
        task.spawn(carry(shared.clone(), outputs));
        Ok(Self {
            shared,
            _task: task,
        })
    }

    pub fn stats(&self) -> ClientStats {
        lock(&self.shared.client).stats(self.shared.clock.now())
    }

    pub fn leave(self) {
        let shared = &self.shared;
        if let Some((to, bye)) = lock(&shared.client).leave(shared.clock.now()) {
            _ = shared.report(to, &bye);
        }
    }
}

async fn carry(shared: Arc<Shared>, mut outputs: [Output; 2]) {
    let (mut buf, clock) = (vec![0; u16::MAX.into()], shared.clock);
    loop {
        for (port, control) in [(&shared.rtp, false), (&shared.rtcp, true)] {
            for _ in 0..BATCH {
                let Some(datagram) = port.try_recv(&mut buf) else {
                    break;
                };
                let control = control || is_control(datagram.bytes);
                let take = if control {
                    Client::on_rtcp
                } else {
                    Client::on_rtp
                };
                let arrived = clock.now() - datagram.age;
                let (wanted, of_gateway) = {
                    let mut client = lock(&shared.client);
                    let wanted = take(&mut client, arrived, datagram.from, datagram.bytes);
                    (wanted, client.is_fed_by(datagram.from))
                };
                if of_gateway {
                    *lock(&shared.reached) = datagram.local.map(|ip| (ip, arrived));
                }
                if wanted {
                    outputs[usize::from(control)].send(datagram.bytes).await;
                }
            }
        }
        // While the host is between networks there is no route, and the next report tries again.
        let source = |to| shared.source(to).ok();
        if let Some((to, report)) = lock(&shared.client).poll(clock.now(), source)
            && let Err(error) = shared.report(to, &report)
        {
            log::debug!("cannot report to {to}: {error}");
        }
        tokio::task::yield_now().await;
        let wake = lock(&shared.client).wake();
        tokio::select! {
            () = shared.rtp.readable() => {}
            () = shared.rtcp.readable() => {}
            () = clock.sleep_until(wake) => {}
        }
    }
}
