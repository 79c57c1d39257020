//! From facts to findings.

mod filters;
mod fixes;
mod groups;
mod host;
mod link;
mod reports;
#[cfg(test)]
mod tests;

use super::gather::{Facts, Subject};
use super::{Finding, Verdict};

/// A finding, before it is told which check it belongs to.
struct Opinion {
    verdict: Verdict,
    detail: String,
    fix: Option<String>,
}

impl Verdict {
    fn says(self, detail: impl Into<String>) -> Opinion {
        Opinion {
            verdict: self,
            detail: detail.into(),
            fix: None,
        }
    }
}

impl Opinion {
    fn fix(self, command: impl Into<Option<String>>) -> Self {
        let fix = command.into();
        Self { fix, ..self }
    }

    fn of(self, check: &'static str, interface: Option<&str>) -> Finding {
        Finding {
            check,
            interface: interface.map(str::to_owned),
            verdict: self.verdict,
            detail: self.detail,
            fix: self.fix,
        }
    }
}

pub(super) fn all(facts: &Facts) -> Vec<Finding> {
    let general = [
        ("kernel", host::kernel(facts)),
        ("privileges", host::privileges(facts)),
        ("bpf", host::bpf(facts)),
        ("classifiers", host::classifiers(facts)),
    ];
    let daemon = host::daemon(facts).into_iter().map(|o| ("daemon", o));
    let general = general
        .into_iter()
        .chain(host::openwrt(facts))
        .chain(daemon)
        .chain(groups::ttl(facts).map(|o| ("multicast", o)));
    let mut findings: Vec<_> = general.map(|(check, o)| o.of(check, None)).collect();
    for subject in &facts.subjects {
        let opinions = interface(facts, subject).into_iter();
        findings.extend(opinions.map(|(check, o)| o.of(check, Some(&subject.name))));
    }
    if facts.subjects.is_empty() {
        let none = "no interface was examined; name one: faircastctl doctor IFACE";
        findings.push(Verdict::Unknown.says(none).of("link", None));
    }
    findings
}

fn interface(facts: &Facts, subject: &Subject) -> Vec<(&'static str, Opinion)> {
    let Some(port) = &subject.port else {
        return vec![("link", link::missing(facts))];
    };
    let mut opinions = vec![("link", link::state(facts, &port.link))];
    let filters = filters::judge(facts, port).into_iter();
    opinions.extend(filters.map(|opinion| ("filters", opinion)));
    if !subject.lan {
        opinions.extend([
            ("mesh", link::mesh(facts, &port.link)),
            ("mtu", link::mtu(facts, &port.link)),
            ("forwarding", link::forwarding(facts, port)),
            ("rp_filter", reports::rp_filter(facts, port)),
            ("firewall", reports::firewall(facts, &subject.name)),
            ("neighbors", reports::neighbors(facts, &subject.name)),
        ]);
    }
    opinions
}
