//! Other programs on an interface. Those that run after FairCast's are no trouble; one that runs
//! before may take packets that FairCast then never counts, or stamps that it never strips.

use super::fixes::quote;
use super::{Opinion, Verdict};
use crate::ctl::doctor::gather::hooks::{Place, Program};
use crate::ctl::doctor::gather::{Facts, Port};

pub fn judge(facts: &Facts, port: &Port) -> Vec<Opinion> {
    let (hooks, device) = (&port.hooks, quote(&port.link.name));
    let mut opinions = Vec::new();
    if hooks.ingress_qdisc && !facts.host.tcx {
        let detail = "its ingress qdisc has no egress hook; use clsact, and add its filters again";
        let fix = format!("tc qdisc del dev {device} ingress && tc qdisc add dev {device} clsact");
        opinions.push(Verdict::Fail.says(detail).fix(fix));
    }
    let nameless = hooks.programs.iter().any(|program| program.name.is_none());
    let gap = hooks.gap.as_deref();
    let gap = gap.or((nameless && port.link.claimed).then_some("that takes root"));
    if let Some(why) = gap {
        opinions.push(Verdict::Unknown.says(format!("cannot tell what is attached: {why}")));
        return opinions;
    }

    let mut harmless = Vec::new();
    for (index, program) in hooks.programs.iter().enumerate() {
        let what = describe(program);
        let leads = (hooks.programs[index + 1..].iter())
            .any(|later| later.is_ours() && later.egress == program.egress);
        let side = side(program);
        match program.place {
            Place::Filter { priority, handle } if program.is_ours() && !port.link.claimed => {
                let fix = format!(
                    "tc filter del dev {device} {side} pref {priority} handle {handle:#x} bpf"
                );
                let detail = format!("{what} is left from a killed faircastd; the next removes it");
                opinions.push(Verdict::Warn.says(detail).fix(fix));
            }
            Place::Tcx if program.is_ours() && !port.link.claimed => {
                opinions.push(Verdict::Ok.says(format!(
                    "{what} is left from a killed faircastd, and only strips stamps"
                )))
            }
            _ if program.is_ours() => {}
            Place::Xdp(mode) => {
                let opinion = if facts.fast_path {
                    Verdict::Fail.says(format!("{what} holds the hook that --fast-path needs"))
                } else {
                    Verdict::Warn.says(format!("{what} runs first, and hides all that it takes"))
                };
                opinions.push(opinion.fix(format!("ip link set dev {device} {mode} off")));
            }
            Place::Tcx if leads => opinions.push(Verdict::Warn.says(format!(
                "{what} runs first, and hides all that it takes; restart faircastd to go in front"
            ))),
            // Without TCX, faircastd takes the first priority that it can.
            Place::Filter { priority, .. }
                if leads || (priority == 1 && !facts.host.tcx && !port.link.claimed) =>
            {
                let detail = format!(
                    "{what} may run first, and hide all that it takes; add it again with pref 100"
                );
                let fix = format!("tc filter del dev {device} {side} pref {priority}");
                opinions.push(Verdict::Warn.says(detail).fix(fix));
            }
            _ => harmless.push(what),
        }
    }
    // A classifier such as u32 lists each of its parts.
    opinions.dedup_by(|a, b| a.detail == b.detail);
    harmless.dedup();
    if !harmless.is_empty() {
        let harmless = harmless.join(", ");
        opinions.push(Verdict::Ok.says(format!("running after FairCast: {harmless}")));
    }
    if opinions.is_empty() {
        opinions.push(Verdict::Ok.says("no other TC, TCX or XDP programs"));
    }
    opinions
}

fn side(program: &Program) -> &'static str {
    if program.egress { "egress" } else { "ingress" }
}

fn describe(program: &Program) -> String {
    let (name, side) = (
        program.name.as_deref().unwrap_or("a program"),
        side(program),
    );
    match program.place {
        Place::Xdp(_) => format!("{name} (XDP)"),
        Place::Tcx => format!("{name} (TCX {side})"),
        Place::Filter { priority, .. } => format!("{name} (TC {side}, pref {priority})"),
    }
}
