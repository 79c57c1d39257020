//! What holds for the whole router.

use aya::util::KernelVersion;
use caps::Capability;

use super::fixes::{self, quote};
use super::{Opinion, Verdict};
use crate::ctl::doctor::gather::host::Module;
use crate::ctl::doctor::gather::{Daemon, Facts};
use crate::ctl::table::{duration, name};
use crate::snapshot::Status;

pub fn kernel(facts: &Facts) -> Opinion {
    let release = &facts.host.release;
    let (needer, major, minor) = if facts.fast_path {
        ("--fast-path", 5, 18)
    } else {
        ("FairCast", 5, 8)
    };
    match facts.host.version {
        None => Verdict::Unknown.says("cannot read the kernel's version"),
        Some(version) if version < KernelVersion::new(major, minor, 0) => Verdict::Fail.says(
            format!("Linux {release} is too old; {needer} needs {major}.{minor} or later"),
        ),
        Some(_) => Verdict::Ok.says(format!("Linux {release}")),
    }
}

pub fn privileges(facts: &Facts) -> Opinion {
    let lacking = match &facts.host.lacking {
        Ok(lacking) if lacking.is_empty() => {
            return Verdict::Ok.says("this user may run faircastd");
        }
        Ok(lacking) => lacking,
        Err(why) => return Verdict::Unknown.says(format!("cannot read capabilities: {why}")),
    };
    let names = Vec::from_iter(lacking.iter().map(Capability::to_string)).join(", ");
    let has_daemon =
        !matches!(facts.daemon, Daemon::Absent) || facts.links.iter().any(|link| link.claimed);
    let (verdict, outcome) = if has_daemon {
        (Verdict::Unknown, "some checks cannot run")
    } else {
        (Verdict::Fail, "faircastd would not start")
    };
    let opinion = verdict.says(format!(
        "this user lacks {names}, so {outcome}; run as root"
    ));
    opinion.fix("sudo faircastctl doctor".to_owned())
}

pub fn bpf(facts: &Facts) -> Opinion {
    let mut lacking = facts.host.lacking.iter().flatten();
    match &facts.host.loaded {
        Ok(()) => Verdict::Ok.says("the kernel accepts FairCast's programs"),
        Err(_) if lacking.any(|capability| *capability != Capability::CAP_NET_RAW) => {
            Verdict::Unknown.says("cannot try FairCast's programs: that takes root")
        }
        Err(why) => Verdict::Fail.says(why),
    }
}

pub fn classifiers(facts: &Facts) -> Opinion {
    let host = &facts.host;
    let those = |state| {
        let modules = host.classifiers.iter().filter(|(_, found)| *found == state);
        Vec::from_iter(modules.map(|(name, _)| *name)).join(" and ")
    };
    let (missing, unknown) = (those(Module::Missing), those(Module::Unknown));
    if host.tcx {
        Verdict::Ok.says("TCX")
    } else if facts.openwrt.is_some() && !(missing.is_empty() && unknown.is_empty()) {
        let fix = "opkg update && opkg install kmod-sched-core kmod-sched-bpf";
        (Verdict::Fail.says("this kernel has no TCX, and lacks its TC modules")).fix(fix.to_owned())
    } else if !missing.is_empty() {
        Verdict::Fail.says(format!(
            "this kernel has no TCX, and lacks {missing}; install its modules, or build it with \
             CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF"
        ))
    } else if !unknown.is_empty() {
        let detail = format!("/lib/modules does not say whether this kernel has {unknown}");
        (Verdict::Unknown.says(detail)).fix("modprobe sch_ingress && modprobe cls_bpf".to_owned())
    } else {
        Verdict::Ok.says("clsact and cls_bpf")
    }
}

/// By their checks' names.
pub fn openwrt(facts: &Facts) -> Vec<(&'static str, Opinion)> {
    let Some(openwrt) = &facts.openwrt else {
        return Vec::new();
    };
    let config = match &openwrt.fault {
        Some(fault) => Verdict::Warn.says(fault.trim()),
        None => Verdict::Ok.says("the service has refused nothing"),
    };
    let offloading = |option| openwrt.section("defaults", option, "1");
    let offload = match offloading("flow_offloading").and(offloading("flow_offloading_hw")) {
        Some(section) => {
            let step = fixes::uci_set(section, "flow_offloading_hw=0");
            Verdict::Warn
                .says("hardware flow offloading takes packets past Linux, and so past FairCast")
                .fix(fixes::applied("firewall", [step]))
        }
        None => Verdict::Ok.says("no hardware flow offloading"),
    };
    vec![("config", config), ("offload", offload)]
}

pub fn daemon(facts: &Facts) -> Vec<Opinion> {
    let ports = facts.subjects.iter().flat_map(|subject| &subject.port);
    let opinion = match &facts.daemon {
        Daemon::Running(status, _) => return running(status),
        Daemon::Absent if ports.clone().any(|port| port.link.claimed) => Verdict::Unknown
            .says("a faircastd is running, but not on this socket; pass its --socket"),
        Daemon::Absent => {
            let links = ports.map(|port| &port.link);
            let flags = links
                .clone()
                .map(|link| format!(" --iface {}", quote(&link.name)));
            let flags = Some(String::from_iter(flags)).filter(|flags| !flags.is_empty());
            let fix = |flags| fixes::serve(facts, links).unwrap_or(format!("faircastd{flags}"));
            (Verdict::Warn.says("faircastd is not running")).fix(flags.map(fix))
        }
        Daemon::Starting => Verdict::Unknown.says("faircastd is starting; try again in a moment"),
        Daemon::Private => Verdict::Unknown.says("cannot ask faircastd: that takes root"),
        Daemon::Broken(why) => Verdict::Fail.says(why),
        Daemon::Elsewhere => Verdict::Unknown
            .says("this socket's faircastd is in another network namespace; run doctor there"),
    };
    vec![opinion]
}

fn running(status: &Status) -> Vec<Opinion> {
    let mut opinions = vec![Verdict::Ok.says(format!(
        "faircastd {}, up {}, mode {}",
        status.version,
        duration(status.uptime_s),
        name(status.mode)
    ))];
    if status.keys > 0 && status.accept_unsigned {
        let detail = "the mesh key protects nothing yet; once all have it, remove accept_unsigned";
        opinions.push(Verdict::Warn.says(detail));
    }
    opinions.extend(crate::ctl::views::blind(status).map(|detail| Verdict::Warn.says(detail)));
    opinions.extend(
        status
            .tables
            .iter()
            .filter(|table| table.full)
            .map(|table| {
                Verdict::Warn.says(format!(
                    "the table `{}` is full: {}",
                    table.name, table.effect
                ))
            }),
    );
    let counters = &status.counters;
    let worries = [
        (
            counters.beyond_max_flows(),
            "packets found the flow table full; raise max_flows",
        ),
        (
            counters.reports_rejected,
            "reports were rejected; faircastd's log says if a neighbour has another version",
        ),
    ];
    let worries = worries.into_iter().filter(|(count, _)| *count > 0);
    opinions.extend(worries.map(|(count, what)| Verdict::Warn.says(format!("{count} {what}"))));
    opinions
}
