//! Four routers in a row, each with a daemon.

use std::net::UdpSocket;

use anyhow::Result;
use faircast_tests::binaries;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use serde_json::Value;

use crate::{Config, PACE, meanwhile};

/// As a neighbour might call itself.
pub const MARKUP: &str = "<img src=x onerror=a()>";
pub const NAMES: [&str; 4] = ["gate", "mast", "barn", MARKUP];
pub const CAMERA: &str = "10.0.2.2:5004";
pub const HOG: &str = "10.0.2.2:9";
const CLASS: &str = "[[class]]\nname = 'camera'\nport = 5004\nweight = 2";

/// Link n has 10.0.n.1 at its west end, and 10.0.n.2 at its east end.
pub struct Chain {
    pub routers: Vec<Netns>,
    pub daemons: Vec<Daemon>,
    /// A bridge on the first link, where packets can be lost between two routers' programs.
    pub air: Netns,
    _config: Config,
}

impl Chain {
    /// Only the first router has a class. All have the key.
    pub fn new() -> Result<Self> {
        let routers: Vec<_> = NAMES.iter().map(|_| Netns::new()).collect::<Result<_>>()?;
        let air = Netns::new()?;
        for (n, pair) in routers.windows(2).enumerate() {
            pair[0].sysctl(&[("net.ipv4.ip_forward", "1")])?;
            if n == 0 {
                pair[0].veth("east", &air, "west")?;
                pair[1].veth("west", &air, "east")?;
                air.ip("link add air up type bridge\nlink set west master air\nlink set east master air")?;
            } else {
                pair[0].veth("east", &pair[1], "west")?;
            }
            pair[0].ip(&format!(
                "address add 10.0.{n}.1/24 dev east\nroute add default via 10.0.{n}.2"
            ))?;
            pair[1].ip(&format!("address add 10.0.{n}.2/24 dev west"))?;
        }
        let (config, faircastd) = (Config::new(CLASS)?, binaries::path("faircastd")?);
        let key = config.key("key", "0123456789abcdef")?.replace('\'', "");
        let daemons = (0..NAMES.len()).map(|n| {
            let flags = match n {
                0 => format!("--iface east --config {}", config.path.display()),
                1 => "--iface west --iface east".to_owned(),
                2 => "--iface west --iface east --metrics 127.0.0.1:9797".to_owned(),
                _ => "--iface west".to_owned(),
            };
            let mut command = routers[n].command("unshare");
            let named = "echo \"$0\" > /proc/sys/kernel/hostname; exec \"$@\"";
            command.args(["--uts", "sh", "-ec", named, NAMES[n]]);
            command.arg(&faircastd).args(["--key-file", &key]);
            Daemon::launch(&faircastd, command.args(flags.split(' ')))
        });
        let daemons: Vec<_> = daemons.collect::<Result<_>>()?;
        for (daemon, count) in daemons.iter().zip([1, 2, 2, 1]) {
            daemon.wait_for_neighbors(count)?;
        }
        Ok(Self {
            routers,
            daemons,
            air,
            _config: config,
        })
    }

    /// Makes the first hop carry three quarters of the camera, behind a long queue.
    pub fn narrow(&self) -> Result<()> {
        sh(
            &self.air,
            "tc qdisc add dev east root tbf rate 600kbit burst 4k latency 600ms",
        )
        .map(drop)
    }

    /// With a camera from end to end, and a heavier flow on the last hop.
    pub fn with_traffic<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let bind = |n: usize, at: &str| self.routers[n].enter(|| Ok(UdpSocket::bind(at)?));
        let _sinks = [bind(3, CAMERA)?, bind(3, HOG)?];
        let (camera, hog) = (bind(0, "0.0.0.0:4000")?, bind(2, "0.0.0.0:4001")?);
        let send = || {
            (0..3).try_for_each(|_| hog.send_to(&[0; 1200], HOG).map(drop))?;
            Ok(camera.send_to(&[0; 1000], CAMERA)?)
        };
        meanwhile(PACE, send, work)
    }

    /// The camera's row in `flows`; null if it has none.
    pub fn camera_at(&self, n: usize) -> Result<Value> {
        let flows = self.daemons[n].query("flows")?;
        let mut rows = flows["flows"].as_array().into_iter().flatten();
        Ok(rows
            .find(|row| row["destination"] == CAMERA)
            .cloned()
            .unwrap_or_default())
    }

    pub fn wait_for_weight(&self, weight: f64) -> Result<()> {
        (0..NAMES.len()).try_for_each(|n| {
            wait_until("the weight has come", || {
                Ok(self.camera_at(n)?["weight"] == weight)
            })
        })
    }
}

pub fn column(rows: &Value, field: &str) -> Value {
    rows.as_array()
        .into_iter()
        .flatten()
        .map(|row| row.pointer(field).cloned())
        .collect()
}
