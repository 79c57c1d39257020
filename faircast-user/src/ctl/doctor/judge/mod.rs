//! From facts to findings.

mod filters;
mod host;
mod link;
mod reports;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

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
        ("classifiers", host::classifiers(&facts.host)),
    ];
    let daemon = host::daemon(facts).into_iter().map(|o| ("daemon", o));
    let general = general.into_iter().chain(daemon);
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
            ("mesh", link::mesh(&facts.links, &port.link)),
            ("mtu", link::mtu(facts, &port.link)),
            ("forwarding", link::forwarding(&facts.links, port)),
            ("rp_filter", reports::rp_filter(port)),
            ("firewall", reports::firewall(facts, &subject.name)),
            ("neighbors", reports::neighbors(facts, &subject.name)),
        ]);
    }
    opinions
}

/// One word of shell. An interface may be called `$(reboot)`, and a fix gets pasted as root.
fn quote(word: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/=".contains(c);
    if word.chars().all(is_plain) {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', r"'\''")).into()
    }
}

/// An argument of `sysctl -w`. With slashes, a dot may be part of a name such as `eth0.5`.
fn setting(family: &str, interface: &str, assignment: &str) -> String {
    let separator = if interface.contains('.') { "/" } else { "." };
    quote(&["net", family, "conf", interface, assignment].join(separator)).into_owned()
}
