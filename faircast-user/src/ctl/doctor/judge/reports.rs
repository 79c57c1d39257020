//! Whether the neighbours' reports get through.

use faircast_common::report::PORT;

use super::fixes::{self, quote, setting};
use super::{Opinion, Verdict};
use crate::ctl::doctor::gather::firewall::{Chain, Firewall};
use crate::ctl::doctor::gather::{Daemon, Facts, Port};
use crate::snapshot::Neighbor;

/// A quiet router reports every 6 to 8 s.
const FIRST_REPORT_S: u64 = 10;

pub fn heard_on<'a>(facts: &'a Facts, name: &'a str) -> impl Iterator<Item = &'a Neighbor> {
    let all = match &facts.daemon {
        Daemon::Running(_, neighbors) => &neighbors[..],
        _ => &[],
    };
    all.iter().filter(move |n| n.interface == name)
}

pub fn rp_filter(facts: &Facts, port: &Port) -> Opinion {
    let values = match &port.rp_filter {
        Ok([0, 0]) => return Verdict::Ok.says("off"),
        Ok(values) => values,
        Err(why) => return Verdict::Unknown.says(why),
    };
    // The kernel goes by the larger of the two.
    let scopes = ["all", &port.link.name].into_iter().zip(values);
    let on = scopes.filter(|(_, value)| **value != 0);
    let settings = Vec::from_iter(on.map(|(scope, _)| setting("ipv4", scope, "rp_filter=0")));
    let detail = "on, so reports and multicast from where no route leads back are discarded";
    (Verdict::Warn.says(detail)).fix(fixes::sysctl(facts, &settings))
}

pub fn firewall(facts: &Facts, name: &str) -> Opinion {
    let firewall = match &facts.firewall {
        _ if heard_on(facts, name).next().is_some() => return Verdict::Ok.says("reports get in"),
        Ok(firewall) => firewall,
        Err(why) => return Verdict::Unknown.says(format!("cannot read nftables: {why}")),
    };
    let closed = firewall.inputs.iter().filter(|c| is_closed(firewall, c));
    let (chains, inserts): (Vec<_>, Vec<_>) = closed
        .map(|chain| {
            let chain = format!("{} {} {}", chain.table.0, chain.table.1, chain.name);
            let rule = format!("insert rule {chain} iifname \"{name}\" udp dport {PORT} accept");
            (chain, format!("nft {}", quote(&rule)))
        })
        .unzip();
    if !chains.is_empty() {
        let chains = chains.join(" and ");
        let detail = format!("nftables may drop UDP port {PORT} in {chains}");
        (Verdict::Warn.says(detail)).fix(fixes::admit_reports(facts, name, inserts.join(" && ")))
    } else if firewall.legacy {
        let device = quote(name);
        let fix = format!("iptables-legacy -I INPUT -i {device} -p udp --dport {PORT} -j ACCEPT");
        let detail = format!("cannot read iptables-legacy, which must let UDP port {PORT} in");
        (Verdict::Unknown.says(detail)).fix(fixes::admit_reports(facts, name, fix))
    } else {
        Verdict::Ok.says(format!(
            "no nftables input chain is closed to UDP port {PORT}"
        ))
    }
}

/// The first rule in the table that names the port decides, or else what the chain does with the
/// rest. A rule that lets reports in by interface or by a set is not understood, hence "may drop".
fn is_closed(firewall: &Firewall, chain: &Chain) -> bool {
    let table = || firewall.rules.iter().filter(|r| r.table == chain.table);
    let own = || table().filter(|rule| rule.chain == chain.name);
    let named = own().chain(table()).filter(|rule| rule.names_port);
    let rest = own().filter(|rule| !rule.conditional);
    let accepts = named.chain(rest).find_map(|rule| rule.accepts);
    accepts.map_or(chain.drops_by_default, |accepts| !accepts)
}

pub fn neighbors(facts: &Facts, name: &str) -> Opinion {
    let status = facts.daemon.status();
    let status = status.filter(|status| status.interfaces.iter().any(|i| i.name == name));
    match (status, heard_on(facts, name).count()) {
        (None, _) => Verdict::Unknown.says("only a faircastd on this interface can tell"),
        (Some(status), 0) if status.uptime_s < FIRST_REPORT_S => {
            Verdict::Unknown.says("none heard yet, but faircastd has only just started")
        }
        (Some(status), 0) if status.counters.reports_unauthenticated > 0 => Verdict::Warn
            .says("none heard that holds this router's mesh key; compare the key files"),
        (_, 0) => Verdict::Warn.says(format!(
            "none heard; start faircastd on the routers in range, and let UDP port {PORT} in"
        )),
        (_, count) => Verdict::Ok.says(format!("{count} heard")),
    }
}
