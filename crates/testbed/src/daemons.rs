//! The real `faircastd` on every node.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use faircast_lab::scene::{Node, Route};
use faircast_tests::netns::Netns;
use faircast_tests::process::{self, Process};

use super::interrupt;
use super::plan::Run;
use super::radio::INTERFACE;
use super::variant::Variant;

/// Generous, since every daemon of every run has its programs verified at the same moment.
const STARTUP: Duration = Duration::from_secs(300);
const CONFIG: &str = "faircastd.toml";

pub struct Daemons(Vec<Process>);

impl Daemons {
    /// Returns once every control socket is there. Plain Linux has no daemons.
    pub fn start(run: &Run, nodes: &[Netns]) -> Result<Self> {
        let mut daemons = Self(Vec::new());
        let Some(flags) = run.variant.daemon_flags() else {
            return Ok(daemons);
        };
        let config = run.scene.daemon_config(run.variant == Variant::Blind);
        if !config.is_empty() {
            fs::write(run.directory.join(CONFIG), config.to_string())?;
        }
        for (node, netns) in nodes.iter().enumerate() {
            let mut daemon = netns.command(run.settings.bin_dir.join("faircastd"));
            daemon.current_dir(&run.directory);
            daemon.args(["--iface", INTERFACE, "--socket", &socket(node)]);
            daemon.args(flags).args(relay_flags(run, node));
            if !config.is_empty() {
                daemon.args(["--config", CONFIG]);
            }
            let log = run.directory.join(format!("node{node}.log"));
            daemons.0.push(Process::spawn(&mut daemon, &log)?);
        }
        interrupt::wait_for("the daemons' control sockets", STARTUP, || {
            daemons.ensure_running()?;
            Ok((0..nodes.len()).all(|node| run.directory.join(socket(node)).exists()))
        })?;
        Ok(daemons)
    }

    pub fn ensure_running(&mut self) -> Result<()> {
        self.0.iter_mut().try_for_each(Process::ensure_running)
    }
}

impl Drop for Daemons {
    fn drop(&mut self) {
        // All at once; each guard then waits for its own.
        for daemon in &mut self.0 {
            daemon.signal(libc::SIGTERM);
        }
    }
}

/// Saves what `faircastctl` says about each node.
pub fn snapshot(run: &Run) -> Result<()> {
    if run.variant.daemon_flags().is_none() {
        return Ok(());
    }
    let views: [(&str, &[&str]); 4] = [
        ("status.txt", &["status"]),
        ("status.json", &["status", "--json"]),
        ("flows.txt", &["flows"]),
        ("flows.json", &["flows", "--json"]),
    ];
    for node in 0..run.scene.nodes.len() {
        for (name, arguments) in views {
            let mut ctl = Command::new(run.settings.bin_dir.join("faircastctl"));
            ctl.current_dir(&run.directory);
            ctl.args(["--socket", &socket(node)]).args(arguments);
            let text = process::output(&mut ctl).with_context(|| format!("node {node}"))?;
            fs::write(run.directory.join(format!("node{node}.{name}")), text)?;
        }
    }
    Ok(())
}

/// Relative to the run's directory, whose full path may not fit a socket address.
fn socket(node: Node) -> String {
    format!("./node{node}.sock")
}

fn relay_flags(run: &Run, node: Node) -> Vec<String> {
    let groups = run.scene.flows.iter().filter_map(|flow| match &flow.route {
        Route::Multicast { group, relays, .. } => relays.contains(&node).then_some(group),
        Route::Unicast { .. } => None,
    });
    let groups = groups.filter(|_| !run.is_on_demand());
    groups
        .flat_map(|group| ["--relay".to_owned(), group.to_string()])
        .collect()
}

#[cfg(test)]
mod tests {
    use faircast::config::Config;
    use faircast_lab::scene::Scene;

    #[test]
    fn virtual_time_reads_classes_as_the_daemon_does() {
        let text = r#"nodes = [[0, 0], [200, 0]]
            radio = { mbps = 1, carrier_sense_dbm = -96, queue = 50 }
            flow = [{ path = [0, 1], tcp = true }]
            config = """class = [
                { port = 6000, weight = 2.5, priority = "urgent", max_delay = "50ms" },
                { payload = "h264" },
            ]""""#;
        let scene = Scene::parse("pair", text).unwrap();
        for blind in [false, true] {
            let config = Config::from_bytes(scene.daemon_config(blind).to_string().as_bytes());
            assert_eq!(config.unwrap().classes(), scene.classes(blind).unwrap());
        }
    }
}
