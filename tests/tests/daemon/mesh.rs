//! A chain of four routers, seen and steered from one of them.

use std::net::UdpSocket;

use anyhow::{Context, Result};
use faircast_tests::binaries;
use faircast_tests::daemon::{Daemon, wait_until};
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use serde_json::{Value, json};

use crate::{Config, PACE, meanwhile};

/// As a neighbour might call itself.
const MARKUP: &str = "<img src=x onerror=a()>";
const NAMES: [&str; 4] = ["gate", "mast", "barn", MARKUP];
const CAMERA: &str = "10.0.2.2:5004";
const HOG: &str = "10.0.2.2:9";
const CLASS: &str = "[[class]]\nname = 'camera'\nport = 5004\nweight = 2";

/// Link n has 10.0.n.1 at its west end, and 10.0.n.2 at its east end.
struct Chain {
    routers: Vec<Netns>,
    daemons: Vec<Daemon>,
    /// A bridge on the first link, where packets can be lost between two routers' programs.
    air: Netns,
    _config: Config,
}

impl Chain {
    /// Only the first router has a class. All have the key.
    fn new() -> Result<Self> {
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
                1 => "--iface west --iface east --metrics 127.0.0.1:9797".to_owned(),
                2 => "--iface west --iface east".to_owned(),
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

    /// With a camera from end to end, and a heavier flow on the last hop.
    fn with_traffic<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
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
    fn camera_at(&self, n: usize) -> Result<Value> {
        let flows = self.daemons[n].query("flows")?;
        let mut rows = flows["flows"].as_array().into_iter().flatten();
        Ok(rows
            .find(|row| row["destination"] == CAMERA)
            .cloned()
            .unwrap_or_default())
    }

    fn wait_for_weight(&self, weight: f64) -> Result<()> {
        (0..NAMES.len()).try_for_each(|n| {
            wait_until("the weight has come", || {
                Ok(self.camera_at(n)?["weight"] == weight)
            })
        })
    }

    /// The live page's document, once its script has run for a while.
    fn browse(&self, fragment: &str) -> Result<String> {
        let url = format!("http://127.0.0.1:9797/live{fragment}");
        faircast_tests::browser::document(&self.routers[1], &url)
    }
}

fn column(rows: &Value, field: &str) -> Value {
    rows.as_array()
        .into_iter()
        .flatten()
        .map(|row| row.pointer(field).cloned())
        .collect()
}

#[test]
fn a_bad_first_hop_is_seen_from_the_last_router_and_on_the_live_page() -> Result<()> {
    let chain = Chain::new()?;
    chain.air.nft(
        "table bridge air { chain noise { type filter hook forward priority 0; \
         udp dport 5004 numgen random mod 5 == 0 drop; }; }",
    )?;
    let last = &chain.daemons[3];
    chain.with_traffic(|| {
        wait_until("the viewer's router knows", || {
            let row = chain.camera_at(3)?;
            let is_settled = row["received"].as_u64() > Some(300) && row["class"] == "camera";
            Ok(is_settled && row["state"] == "suffering" && row["path_loss"].as_f64() > Some(0.1))
        })?;
        let id = chain.camera_at(3)?["id"]
            .as_str()
            .context("no id")?
            .to_owned();
        let trace = last.query(&format!("trace {id}"))?;
        assert_eq!(column(&trace["hops"], "/label"), json!(NAMES));
        assert!(trace["flow"]["delivered"].as_f64() < Some(0.95), "{trace}");
        // The law may be trying whether the loss is of collisions, by having the hog yield.
        let words = last.ctl(&format!("trace {CAMERA}"))?;
        assert!(words.contains("The hop from gate to mast loses"), "{words}");
        assert!(
            words.contains(&format!("rival is 10.0.2.1:4001 > {HOG}")),
            "{words}"
        );

        let graph = last.query("mesh")?;
        assert_eq!(graph["type"], "NetworkGraph");
        assert_eq!(
            column(&graph["nodes"], "/label"),
            json!([MARKUP, "gate", "mast", "barn"])
        );
        let differs = column(&graph["nodes"], "/properties/differs");
        assert_eq!(differs, json!([[], ["classes"], [], []]));
        let error = last.ctl("trace 10.9.9.9").unwrap_err();
        assert!(format!("{error:#}").contains("no router has seen a flow 10.9.9.9"));

        let page = chain.browse(&format!("#{id}"))?;
        let expected = [
            ("<circle", 4),
            ("class=\"link ", 3),
            ("class=\"route\"", 3),
            ("class=\"curve\"", 4),
            ("The hop from gate to mast loses", 1),
            ("<td>&lt;img src=x onerror=a()&gt;</td>", 1),
            ("<img", 0),
        ];
        for (text, count) in expected {
            assert_eq!(page.matches(text).count(), count, "{text} in {page}");
        }
        Ok(())
    })
}

#[test]
fn a_priority_holds_along_the_path_and_a_silent_router_is_a_gap() -> Result<()> {
    let chain = Chain::new()?;
    let middle = &chain.daemons[2];
    chain.with_traffic(|| {
        chain.wait_for_weight(2.0)?;
        let done = middle.query(&format!("prefer {CAMERA} --weight 8 --for 10m"))?;
        assert_eq!(done["routers"], json!(["barn", "gate"]));
        chain.wait_for_weight(8.0)?;
        assert!(chain.daemons[0].ctl("status")?.contains("PREFERRED"));
        chain.daemons[3].ctl(&format!("prefer {CAMERA} --undo"))?;
        chain.wait_for_weight(2.0)?;

        let pid = chain.daemons[3].process.id();
        sh(&chain.routers[3], &format!("kill -STOP {pid}"))?;
        let trace = middle.query(&format!("trace {CAMERA}"))?;
        assert_eq!(
            column(&trace["hops"], "/answered"),
            json!([true, true, true, false])
        );
        Ok(())
    })
}
