//! `faircastctl doctor`: is this router fit for FairCast? [`gather`] asks the kernel and the daemon
//! and changes nothing; `judge` turns their answers into findings, with no I/O.

pub mod gather;
mod judge;

use std::path::Path;

use faircast_base::table::Table;
use serde::Serialize;

use super::table::or_dash;

#[derive(clap::Args)]
pub struct Args {
    /// The mesh interfaces [default: the daemon's, or those that look like a mesh]
    #[arg(value_name = "IFACE")]
    interfaces: Vec<String>,
    /// The same, as faircastd spells it
    #[arg(long, value_name = "IFACE", num_args = 1.., hide = true)]
    iface: Vec<String>,
    /// Also check what `faircastd --fast-path` needs
    #[arg(long)]
    fast_path: bool,
}

/// From best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    /// It could not be checked.
    Unknown,
    /// FairCast runs, but may do less than it could.
    Warn,
    /// FairCast cannot start, or cannot see the traffic.
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    check: &'static str,
    interface: Option<String>,
    verdict: Verdict,
    detail: String,
    /// A line of shell.
    fix: Option<String>,
}

/// What `--json` prints, so fields may be added but never renamed or removed.
#[derive(Serialize)]
pub struct Diagnosis {
    /// Nothing failed.
    pub ok: bool,
    findings: Vec<Finding>,
}

pub fn examine(socket: &Path, args: &Args) -> anyhow::Result<Diagnosis> {
    let named = [&args.interfaces[..], &args.iface].concat();
    let findings = judge::all(&gather::all(socket, &named, args.fast_path)?);
    let ok = findings.iter().all(|f| f.verdict != Verdict::Fail);
    Ok(Diagnosis { ok, findings })
}

pub fn view(Diagnosis { findings, .. }: &Diagnosis) -> String {
    let mut table = Table::new("| INTERFACE | CHECK | FINDING");
    for finding in findings {
        let verdict = match finding.verdict {
            Verdict::Ok => "ok",
            Verdict::Unknown => "?",
            Verdict::Warn => "WARN",
            Verdict::Fail => "FAIL",
        };
        let interface = or_dash(finding.interface.as_ref());
        table.push([verdict, &interface, finding.check, &finding.detail]);
        if let Some(fix) = &finding.fix {
            table.push(["", "", "", &format!("fix: {fix}")]);
        }
    }
    let count = |verdict| findings.iter().filter(|f| f.verdict == verdict).count();
    format!(
        "{}\n{} ok, {} failed, {} to look at, {} could not be checked\n",
        table.plain(),
        count(Verdict::Ok),
        count(Verdict::Fail),
        count(Verdict::Warn),
        count(Verdict::Unknown),
    )
}
