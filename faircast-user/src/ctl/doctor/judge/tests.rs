//! The routers that a network namespace cannot imitate: other kernels, and radios.

use aya::util::KernelVersion;

use crate::ctl::doctor::Verdict::{self, Fail, Unknown, Warn};
use crate::ctl::doctor::gather::firewall::Firewall;
use crate::ctl::doctor::gather::hooks::{Hooks, Place, Program};
use crate::ctl::doctor::gather::host::{Host, Module};
use crate::ctl::doctor::gather::links::{Link, Radio};
use crate::ctl::doctor::gather::openwrt::OpenWrt;
use crate::ctl::doctor::gather::{Daemon, Facts, Port, Subject};
use crate::ctl::tests::{neighbor, status};
use crate::snapshot::{Neighbor, Status, Table};

/// Linux 6.1, with a daemon and a neighbour on 802.11s.
fn healthy() -> Facts {
    let link = Link {
        name: "w0".to_owned(),
        index: 2,
        hardware: libc::ARPHRD_ETHER,
        up: true,
        carrier: true,
        mtu: 1500,
        radio: Some(Radio::MeshPoint(Ok(false))),
        claimed: true,
        ..Link::default()
    };
    let hooks = Hooks {
        ingress_qdisc: false,
        programs: vec![filter("faircast_in", 2)],
        gap: None,
    };
    let port = Port {
        link,
        hooks,
        forwarding: [Some(true); 2],
        rp_filter: Ok([0, 0]),
    };
    Facts {
        host: Host {
            release: "6.1.0".to_owned(),
            version: Some(KernelVersion::new(6, 1, 0)),
            lacking: Ok(Vec::new()),
            loaded: Ok(()),
            tcx: false,
            classifiers: [
                ("sch_ingress", Module::Present),
                ("cls_bpf", Module::Installed),
            ],
        },
        daemon: Daemon::Running(Box::new(status("w0")), vec![neighbor("w0")]),
        fast_path: false,
        firewall: Ok(Firewall::default()),
        links: Vec::new(),
        openwrt: None,
        subjects: vec![Subject {
            name: "w0".to_owned(),
            lan: false,
            port: Some(port),
        }],
    }
}

fn filter(name: &str, priority: u16) -> Program {
    Program {
        place: Place::Filter {
            priority,
            handle: 1,
        },
        egress: false,
        name: Some(name.to_owned()),
    }
}

fn port(facts: &mut Facts) -> &mut Port {
    facts.subjects[0].port.as_mut().unwrap()
}

fn other(name: &str, kind: &str) -> Link {
    Link {
        name: name.to_owned(),
        kind: kind.to_owned(),
        index: 3,
        ..Link::default()
    }
}

/// After `change`, only `check` is not ok, and `words` are in its detail or its fix.
#[track_caller]
fn expect(check: &str, verdict: Verdict, words: &str, change: impl FnOnce(&mut Facts)) {
    let mut facts = healthy();
    change(&mut facts);
    let mut findings = super::all(&facts);
    findings.retain(|finding| finding.verdict != Verdict::Ok);
    let [finding] = &findings[..] else {
        panic!("{findings:#?}");
    };
    let said = format!(
        "{} {}",
        finding.detail,
        finding.fix.as_deref().unwrap_or("")
    );
    assert_eq!((finding.check, finding.verdict), (check, verdict), "{said}");
    assert!(said.contains(words), "{said}");
}

#[test]
fn kernels() {
    let linux = |minor| Some(KernelVersion::new(5, minor, 0));
    expect("kernel", Fail, "needs 5.8", |f| f.host.version = linux(4));
    expect("kernel", Fail, "--fast-path needs 5.18", |f| {
        (f.host.version, f.fast_path) = (linux(15), true);
    });
    expect("kernel", Unknown, "cannot read", |f| f.host.version = None);
    expect("bpf", Fail, "no eBPF", |f| {
        f.host.loaded = Err("no eBPF".into())
    });
    expect("classifiers", Fail, "lacks cls_bpf", |f| {
        f.host.classifiers[1].1 = Module::Missing
    });
    expect("classifiers", Unknown, "modprobe", |f| {
        f.host.classifiers[1].1 = Module::Unknown
    });
}

#[test]
fn mesh_modes() {
    let radio = |radio| move |f: &mut Facts| port(f).link.radio = Some(radio);
    let forwarding = || Radio::MeshPoint(Ok(true));
    expect(
        "mesh",
        Warn,
        "iw dev w0 set mesh_param mesh_fwding=0",
        radio(forwarding()),
    );
    expect(
        "mesh",
        Unknown,
        "why",
        radio(Radio::MeshPoint(Err("why".into()))),
    );
    let mut bridged = healthy();
    bridged.links.push(other("br0", "bridge"));
    port(&mut bridged).forwarding = [Some(false); 2];
    let link = &mut port(&mut bridged).link;
    (link.master, link.is_bridged, link.radio) = (Some(3), true, Some(forwarding()));
    let mut findings = super::all(&bridged);
    findings.retain(|found| found.verdict != Verdict::Ok);
    assert!(matches!(&findings[..], [only] if only.verdict == Warn && only.fix.is_none()));
    expect("mesh", Warn, "access point", radio(Radio::AccessPoint));
    expect("mesh", Fail, "faircastctl doctor w1", |f| {
        port(f).link.kind = "batadv".into();
        f.links.push(other("w1", ""));
        f.links[0].master = Some(2);
    });
    expect("mesh", Fail, "bat0 is batman-adv", |f| {
        port(f).link.lower = Some(3);
        f.links.push(other("bat0", "batadv"));
    });
    expect("mesh", Warn, "iw dev w1 set", |f| {
        port(f).link.kind = "bridge".into();
        f.links.push(other("w1", ""));
        (f.links[0].master, f.links[0].radio) = (Some(2), Some(forwarding()));
    });
}

#[test]
fn a_hard_interface_needs_room_and_no_routing() {
    let harden = |f: &mut Facts, mtu| {
        (port(f).link.master, port(f).link.mtu) = (Some(3), mtu);
        port(f).forwarding = [Some(false); 2];
        f.links.push(other("bat0", "batadv"));
        if let Daemon::Running(_, neighbors) = &mut f.daemon {
            neighbors[0].mtu = mtu as u16;
        }
    };
    expect("mtu", Warn, "mtu 1532", |f| harden(f, 1500));
    expect("mesh", Warn, "mesh_fwding=0", |f| {
        harden(f, 1532);
        port(f).link.radio = Some(Radio::MeshPoint(Ok(true)));
    });
}

/// Below what a LAN sends, as its neighbour's is too.
fn shorten(facts: &mut Facts) {
    port(facts).link.mtu = 1400;
    if let Daemon::Running(_, neighbors) = &mut facts.daemon {
        neighbors[0].mtu = 1400;
    }
}

/// Makes `w0` a VLAN on `w1`, which is as short.
fn stack(facts: &mut Facts, kind: &str) {
    shorten(facts);
    (port(facts).link.kind, port(facts).link.lower) = ("vlan".into(), Some(3));
    facts.links.push(other("w1", kind));
    facts.links[0].mtu = 1400;
}

#[test]
fn an_mtu_is_raised_only_as_the_kernel_allows() {
    let both = "ip link set dev w1 mtu 1516 && ip link set dev w0 mtu 1516";
    expect("mtu", Warn, both, |f| stack(f, ""));
    expect("mtu", Warn, "dev w0 mtu 1500", |f| {
        stack(f, "");
        f.links[0].max_mtu = 1500;
    });
    let mut facts = healthy();
    stack(&mut facts, "vxlan");
    assert!(super::all(&facts).iter().all(|found| found.fix.is_none()));
    expect("mtu", Warn, "the path that this tunnel takes", |f| {
        shorten(f);
        port(f).link.kind = "gretap".into();
    });
}

#[test]
fn on_openwrt_each_fix_goes_through_uci() {
    const UCI: &str = "network.@device[0]=device\nnetwork.@device[0].name='w1'\n\
                       firewall.@zone[0]=zone\nfirewall.@zone[0].name='w0'\n";
    let on_openwrt = |check, verdict, words, change: &dyn Fn(&mut Facts)| {
        expect(check, verdict, words, |f| {
            let (uci, fault) = (UCI.to_owned(), None);
            f.openwrt = Some(OpenWrt { uci, fault });
            change(f);
        });
    };
    let raise = "uci set 'network.@device[0].mtu=1516' && uci add network device && \
                 uci set 'network.@device[-1].name=w0' && uci set 'network.@device[-1].mtu=1516' && \
                 uci commit network && /etc/init.d/network reload";
    on_openwrt("mtu", Warn, raise, &|f| stack(f, ""));
    on_openwrt("link", Fail, "wifi up", &|f| port(f).link.up = false);
    on_openwrt(
        "mesh",
        Warn,
        r#"[@.ifname="w0"].section').mesh_fwding=0"#,
        &|f| {
            port(f).link.radio = Some(Radio::MeshPoint(Ok(true)));
        },
    );
    on_openwrt("rp_filter", Warn, "=0 >>/etc/sysctl.conf", &|f| {
        port(f).rp_filter = Ok([1, 0]);
    });
    on_openwrt("classifiers", Fail, "kmod-sched-bpf", &|f| {
        f.host.classifiers[1].1 = Module::Unknown;
    });
    on_openwrt("config", Warn, "a typo", &|f| {
        f.openwrt.as_mut().unwrap().fault = Some("a typo\n".into());
    });
    on_openwrt("offload", Warn, "firewall.d.flow_offloading_hw=0", &|f| {
        f.openwrt.as_mut().unwrap().uci += "firewall.d=defaults\nfirewall.d.flow_offloading='1'\nfirewall.d.flow_offloading_hw='1'";
    });

    let mut facts = healthy();
    (facts.openwrt, facts.daemon) = (Some(OpenWrt::default()), Daemon::Absent);
    port(&mut facts).link.claimed = false;
    port(&mut facts).hooks.programs.clear();
    facts.firewall.as_mut().unwrap().legacy = true;
    let fixes = Vec::from_iter(super::all(&facts).into_iter().filter_map(|found| found.fix));
    let [serve, admit] = &fixes[..] else {
        panic!("{fixes:?}");
    };
    assert!(serve.starts_with("uci add_list 'faircast.@faircast[0].interface=w0'"));
    assert!(admit.starts_with("uci add firewall rule") && admit.contains("dest_port=6797"));
}

#[test]
fn filters_without_tcx() {
    expect("filters", Fail, "tc qdisc add dev w0 clsact", |f| {
        port(f).hooks.ingress_qdisc = true
    });
    expect(
        "filters",
        Warn,
        "tc filter del dev w0 ingress pref 1",
        |f| {
            port(f).hooks.programs.insert(0, filter("u32", 1));
            port(f).hooks.programs.push(filter("flower", 3));
        },
    );
}

#[test]
fn what_the_daemon_knows() {
    expect("mtu", Warn, "has 1500", |f| port(f).link.mtu = 1560);
    expect("neighbors", Warn, "UDP port 6797", |f| {
        f.daemon = Daemon::Running(Box::new(status("w0")), Vec::new());
    });
    let daemon = |change: fn(&mut Status, &mut Vec<Neighbor>)| {
        move |f: &mut Facts| {
            if let Daemon::Running(status, neighbors) = &mut f.daemon {
                change(status, neighbors);
            }
        }
    };
    expect(
        "daemon",
        Warn,
        "raise max_flows",
        daemon(|s, _| s.counters.untracked = 5),
    );
    let one_is_full = daemon(|s, _| {
        let table = |(name, full): (&str, bool)| Table {
            name: name.into(),
            full,
            effect: "more are not relayed".into(),
        };
        s.tables = [("flows", false), ("groups", true)].map(table).into();
    });
    expect(
        "daemon",
        Warn,
        "`groups` is full: more are not",
        one_is_full,
    );
    expect(
        "daemon",
        Warn,
        "accept_unsigned",
        daemon(|s, _| (s.keys, s.accept_unsigned) = (1, true)),
    );
    expect(
        "neighbors",
        Warn,
        "mesh key",
        daemon(|s, neighbors| {
            s.counters.reports_unauthenticated = 5;
            neighbors.clear();
        }),
    );
}
