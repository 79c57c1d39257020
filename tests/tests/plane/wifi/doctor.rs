//! `faircastctl doctor` on meshes that hide traffic. Each fix that it gives must cure.

use anyhow::{Context, Result};
use aya::util::KernelVersion;
use faircast_tests::binaries;
use faircast_tests::line::sh;
use faircast_tests::netns::Netns;
use serde_json::Value;

use super::air::{Air, IBSS};

/// What one check finds. The exit status must agree with the verdict.
fn finding(node: &Netns, interface: &str, check: &str) -> Result<Value> {
    let mut doctor = node.command(binaries::path("faircastctl")?);
    let output = doctor.args(["doctor", interface, "--json"]).output()?;
    let report: Value = serde_json::from_slice(&output.stdout)?;
    let mut findings = report["findings"].as_array().into_iter().flatten();
    let finding = findings.find(|finding| finding["check"] == check);
    let finding = finding.with_context(|| format!("no {check} in {report}"))?;
    let is_sound = finding["verdict"] != "fail";
    assert_eq!(output.status.success(), is_sound, "{report:#}");
    Ok(finding.clone())
}

fn expect(finding: &Value, verdict: &str, words: &str) {
    let detail = finding["detail"].as_str().unwrap_or_default();
    assert!(
        finding["verdict"] == verdict && detail.contains(words),
        "{finding:#}"
    );
}

fn apply_fix(node: &Netns, finding: &Value) -> Result<()> {
    sh(node, finding["fix"].as_str().context("no fix")?).map(drop)
}

#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn forwarding_in_802_11s_is_found_and_turned_off() -> Result<()> {
    let air = Air::new(1, ("mp", "mesh join test freq 2412"))?;
    let node = &air.nodes[0];
    node.ip("link add vlan7 up link radio type vlan id 7")?;
    let found = finding(node, "radio", "mesh")?;
    expect(&found, "warn", "802.11s on radio relays");
    expect(&finding(node, "vlan7", "mesh")?, "warn", "802.11s on radio");
    apply_fix(node, &found)?;
    expect(&finding(node, "radio", "mesh")?, "ok", "mesh_fwding=0");
    Ok(())
}

#[test]
#[ignore = "needs mac80211_hwsim and batman-adv: cargo xtask vm"]
fn batman_adv_is_found_from_above_and_below() -> Result<()> {
    let air = Air::new(1, IBSS)?;
    let node = &air.nodes[0];
    node.ip("link add bat0 up type batadv\nlink set radio master bat0")?;
    let above = finding(node, "bat0", "mesh")?;
    expect(&above, "fail", "hard interfaces instead: radio");
    assert_eq!(above["fix"], "faircastctl doctor radio");
    expect(&finding(node, "radio", "mesh")?, "ok", "batman-adv (bat0)");
    Ok(())
}

/// As sqm-scripts leaves it. TCX does not need that slot.
#[test]
#[ignore = "needs mac80211_hwsim: cargo xtask vm"]
fn an_ingress_qdisc_is_in_the_way_only_without_tcx() -> Result<()> {
    let air = Air::new(1, IBSS)?;
    let node = &air.nodes[0];
    sh(node, "tc qdisc add dev radio ingress")?;
    if KernelVersion::current()? < KernelVersion::new(6, 6, 0) {
        let found = finding(node, "radio", "filters")?;
        expect(&found, "fail", "ingress");
        apply_fix(node, &found)?;
    }
    expect(&finding(node, "radio", "filters")?, "ok", "");
    Ok(())
}
