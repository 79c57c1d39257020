//! Small datagrams through a router.
//!
//! Attaching a program takes as long as the machine's speed takes to wander. So each contender has a
//! line of its own, and they take turns of two milliseconds.

use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_common::media::Content;

use super::contest;
use super::load::{Setup, Traffic, Turn};
use super::router::Kind::{
    self, Absent, BareTc, BareXdp, CountingTc, EmptyTc, FastPath, FastTc, FastTracked, Plain, Tc,
    Tracked,
};
use super::router::Router;
use super::table::{Table, Target};

const TURNS: usize = 500;
const SHORT: Turn = (2, Duration::from_millis(1));
/// Two cores need longer, to wake and to start and end together.
const LONG: Turn = (4, Duration::from_millis(5));

/// The first TC program anywhere patches the kernel to look for one on every interface. This is how
/// much longer a packet then takes through `plain`, which is not a baseline's to pay.
fn cost_of_looking(plain: &mut Setup, elsewhere: &mut Router) -> Result<f64> {
    let mut best = || {
        anyhow::Ok(
            plain
                .turn(1, (6, SHORT.1))?
                .into_iter()
                .fold(f64::MAX, f64::min),
        )
    };
    let mut ratios = Vec::new();
    for _ in 0..TURNS / 8 {
        let before = best()?;
        let _installed = elsewhere.install(EmptyTc)?;
        ratios.push(best()? / before);
    }
    ratios.sort_by(f64::total_cmp);
    Ok(ratios[ratios.len() / 2].max(1.0))
}

/// A contender, and the baseline that it is held to.
type Row = (&'static str, Kind, Kind, Target);

pub const DEFAULT: [Row; 4] = [
    ("empty TC programs, to plain", EmptyTc, Plain, Target::None),
    (
        "a lookup each, to empty programs",
        CountingTc,
        EmptyTc,
        Target::None,
    ),
    ("TC, to plain", Tc, Plain, Target::None),
    ("TC, to empty programs", Tc, EmptyTc, Target::AtLeast(0.98)),
];
pub const FAST: [Row; 6] = [
    ("bare TC forwarder, to plain", BareTc, Plain, Target::None),
    (
        "TC fast path, to plain",
        FastTc,
        Plain,
        Target::AtLeast(1.2),
    ),
    (
        "TC fast path, to bare TC",
        FastTc,
        BareTc,
        Target::AtLeast(0.97),
    ),
    ("bare XDP forwarder, to plain", BareXdp, Plain, Target::None),
    ("XDP fast path, to plain", FastPath, Plain, Target::None),
    (
        "XDP fast path, to bare XDP",
        FastPath,
        BareXdp,
        Target::AtLeast(1.0),
    ),
];
pub const FIREWALL: [Row; 2] = [
    ("tracking firewall, to plain", Tracked, Plain, Target::None),
    (
        "TC fast path, to that",
        FastTracked,
        Tracked,
        Target::AtLeast(2.0),
    ),
];

pub fn compare(rows: &[Row]) -> Result<Vec<Table>> {
    let looking = cost_of_looking(
        &mut Setup::new(Plain, Traffic::Small)?,
        &mut Router::new(false)?,
    )?;
    let mut kinds = vec![(Absent, 1), (Plain, 1)];
    for kind in rows.iter().flat_map(|row| [(row.1, 1), (row.2, 1)]) {
        if !kinds.contains(&kind) {
            kinds.push(kind);
        }
    }
    let nanos = Setup::race(&kinds, TURNS, SHORT)?;
    let (alone, unfair) = (nanos[0], nanos[1] - nanos[1] / looking);
    let time = |kind| {
        let index = kinds.iter().position(|it| it.0 == kind).expect("it ran");
        nanos[index] - f64::from(matches!(kind, Plain | Tracked)) * unfair
    };
    let mut table = Table::new(&format!(
        "64-byte UDP through a veth router, on one core. Sender and sink take {alone:.0} ns"
    ));
    for &(name, kind, baseline, target) in rows {
        let (own, baseline) = (time(kind), time(baseline));
        let detail = format!(
            "{:.3} Mpps, against {:.3}; the router alone {:.2}x",
            1e3 / own,
            1e3 / baseline,
            (baseline - alone) / (own - alone)
        );
        table.row(name, &detail, baseline / own, "x", target);
    }
    Ok(vec![table])
}

pub fn cores() -> Result<Vec<Table>> {
    let pairs = [Plain, Tc, FastPath].map(|kind| [(kind, 1), (kind, 2)]);
    let nanos = Setup::race(pairs.as_flattened(), TURNS / 12, LONG)?;
    let mut table =
        Table::new("The gain from a second core with a flow of its own, to the plain kernel's");
    let rows = [
        ("plain kernel", Target::None),
        ("TC", Target::AtLeast(0.95)),
        ("XDP fast path", Target::AtLeast(0.95)),
    ];
    for ((name, target), [single, double]) in rows.into_iter().zip(nanos.as_chunks().0) {
        let gain = single / double;
        let detail = format!("{:.3} Mpps, a gain of {gain:.2}", 1e3 / double);
        table.row(name, &detail, gain / (nanos[0] / nanos[1]), "x", target);
    }
    Ok(vec![table])
}

pub fn video() -> Result<Vec<Table>> {
    let mut setups = Vec::new();
    for traffic in [Traffic::Opaque, Traffic::Video] {
        let mut setup = Setup::new(Tc, traffic)?;
        setup.router.rig.level(10)?;
        setups.push(setup);
    }
    // A cut's packets cost far less than the others, so the rounds are means over whole groups.
    let nanos = contest(&[0, 1], TURNS / 5, |&index| {
        setups[index].turn(1, (1, 8 * LONG.1))
    })?;
    let (mut contents, mut shares) = (Vec::new(), Vec::new());
    for setup in &setups {
        setup.router.rig.plane.for_each_flow(|_, flow| {
            contents.push(flow.inspector.content());
            shares.push(
                100 * u64::from(flow.tx.dropped.iter().sum::<u32>()) / u64::from(flow.tx.offered),
            );
        })?;
    }
    ensure!(
        contents == [Content::Steady, Content::H264],
        "the flows were taken for {contents:?}"
    );
    ensure!(
        shares.iter().all(|share| (9..=10).contains(share)),
        "{shares:?} percent were dropped"
    );
    let mut table = Table::new("1,200-byte packets through TC, with a tenth dropped");
    let detail = format!("{:.0} ns, against {:.0}", nanos[1], nanos[0]);
    table.row(
        "H.264, to opaque UDP",
        &detail,
        nanos[0] / nanos[1],
        "x",
        Target::AtLeast(0.97),
    );
    Ok(vec![table])
}
