//! Routes from a real `babeld` on every node, with its default timers.

use std::net::UdpSocket;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use faircast_lab::scene::{Flow, Route, Scene};
use faircast_tests::netns::Netns;
use faircast_tests::process::Process;

use super::interrupt;
use super::radio::INTERFACE;

const CONVERGENCE: Duration = Duration::from_secs(120);

/// Returns once every unicast flow can reach its receiver.
pub fn start(scene: &Scene, nodes: &[Netns], directory: &Path) -> Result<Vec<Process>> {
    let mut routers = Vec::new();
    for (node, netns) in nodes.iter().enumerate() {
        let mut babeld = netns.command("babeld");
        // Wireless link costs, and none of the host's configuration, pid or state files.
        babeld.args(["-w", "-c", "/dev/null", "-I", "", "-S"]);
        babeld.arg(directory.join(format!("node{node}.babel-state")));
        let log = directory.join(format!("node{node}.babeld.log"));
        routers.push(Process::spawn(babeld.arg(INTERFACE), &log)?);
    }

    let unicast = |flow: &&Flow| matches!(flow.route, Route::Unicast { .. });
    for flow in scene.flows.iter().filter(unicast) {
        let [sender, receiver] = [flow.source(), flow.receivers()[0]]
            .map(|node| nodes[node].enter(|| Ok(UdpSocket::bind((scene.address(node), 0))?)));
        let (sender, receiver) = (sender?, receiver?);
        receiver.set_read_timeout(Some(Duration::from_millis(500)))?;
        interrupt::wait_for("babeld to find a route for every flow", CONVERGENCE, || {
            routers.iter_mut().try_for_each(Process::ensure_running)?;
            // Having no route yet is an error here, and the very thing being waited out.
            let _ = sender.send_to(&[0], receiver.local_addr()?);
            Ok(receiver.recv(&mut [0]).is_ok())
        })?;
    }
    Ok(routers)
}
