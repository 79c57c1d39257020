//! Small datagrams through a router.
//!
//! Attaching a program takes as long as the machine's speed takes to wander. So each contender has a
//! line of its own, and they take turns of two milliseconds.

use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_common::media::Content;

use super::contest;
use super::load::{Setup, Traffic, Turn};
use super::router::{Kind, Router};
use super::table::{Table, Target};

const TURNS: usize = 500;
const SHORT: Turn = (2, Duration::from_millis(1));
/// Two cores need longer, to wake and to start and end together.
const LONG: Turn = (4, Duration::from_millis(5));

/// The first TC program anywhere patches the kernel to look for one on every interface. This is how
/// much longer a packet then takes through `plain`, which is not the plain kernel's to pay.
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
        let _installed = elsewhere.install(Kind::EmptyTc)?;
        ratios.push(best()? / before);
    }
    ratios.sort_by(f64::total_cmp);
    Ok(ratios[ratios.len() / 2].max(1.0))
}

pub fn run() -> Result<Vec<Table>> {
    use Kind::{Absent, BareTc, BareXdp, CountingTc, EmptyTc, FastPath, FastTc, Plain, Tc};
    let looking = cost_of_looking(
        &mut Setup::new(Plain, Traffic::Small)?,
        &mut Router::new(false)?,
    )?;

    let kinds = [
        Absent, Plain, EmptyTc, CountingTc, Tc, BareTc, FastTc, BareXdp, FastPath,
    ];
    let mut setups: Vec<_> = kinds
        .into_iter()
        .map(|kind| Setup::new(kind, Traffic::Small))
        .collect::<Result<_>>()?;
    let mut race = |contenders: &[(Kind, usize)], turns, turn| {
        contest(contenders, turns, |&(kind, cores)| {
            setups[kind as usize].turn(cores, turn)
        })
    };
    let [
        alone,
        hooked,
        empty,
        counting,
        tc,
        bare_tc,
        fast_tc,
        bare,
        fast,
    ] = race(&kinds.map(|kind| (kind, 1)), TURNS, SHORT)?[..]
    else {
        unreachable!("one for each contender");
    };
    let plain = hooked / looking;
    let pairs = [Plain, Tc, FastPath].map(|kind| [(kind, 1), (kind, 2)]);
    let [plain1, plain2, tc1, tc2, fast1, fast2] =
        race(pairs.as_flattened(), TURNS / 12, LONG)?[..]
    else {
        unreachable!("one for each contender");
    };
    for kind in [Tc, FastTc, FastPath] {
        setups[kind as usize].check(kind)?;
    }

    let mut one = Table::new("64-byte UDP through a veth router, on one core");
    for (name, nanos, baseline, target) in [
        ("plain kernel", plain, plain, Target::None),
        ("TC in use elsewhere, to plain", hooked, plain, Target::None),
        ("empty TC programs, to plain", empty, plain, Target::None),
        (
            "a lookup each, to empty programs",
            counting,
            empty,
            Target::None,
        ),
        ("TC, to plain", tc, plain, Target::None),
        ("TC, to empty programs", tc, empty, Target::AtLeast(0.98)),
        ("bare TC forwarder, to plain", bare_tc, plain, Target::None),
        (
            "TC fast path, to plain",
            fast_tc,
            plain,
            Target::AtLeast(1.15),
        ),
        (
            "TC fast path, to bare TC",
            fast_tc,
            bare_tc,
            Target::AtLeast(0.97),
        ),
        ("bare XDP forwarder, to plain", bare, plain, Target::None),
        ("XDP fast path, to plain", fast, plain, Target::None),
        (
            "XDP fast path, to bare XDP",
            fast,
            bare,
            Target::AtLeast(1.0),
        ),
    ] {
        one.row(
            name,
            &format!("{:.3} Mpps", 1e3 / nanos),
            baseline / nanos,
            "x",
            target,
        );
    }
    let mut share = Table::new(&format!(
        "The router's own share: the time for a packet, less the {alone:.0} ns of sender and sink"
    ));
    for (name, nanos) in [
        ("plain kernel", plain),
        ("TC", tc),
        ("TC fast path", fast_tc),
        ("bare XDP", bare),
        ("XDP fast path", fast),
    ] {
        let own = nanos - alone;
        share.row(
            name,
            &format!("{own:.0} ns"),
            own / (plain - alone),
            "x",
            Target::None,
        );
    }
    let mut two =
        Table::new("The gain from a second core with a flow of its own, to the plain kernel's");
    for (name, single, double, target) in [
        ("plain kernel", plain1, plain2, Target::None),
        ("TC", tc1, tc2, Target::AtLeast(0.95)),
        ("XDP fast path", fast1, fast2, Target::AtLeast(0.95)),
    ] {
        let gain = single / double;
        let detail = format!("{:.3} Mpps, a gain of {gain:.2}", 1e3 / double);
        two.row(name, &detail, gain / (plain1 / plain2), "x", target);
    }
    Ok(vec![one, share, two, video()?])
}

fn video() -> Result<Table> {
    let mut setups = Vec::new();
    for traffic in [Traffic::Opaque, Traffic::Video] {
        let mut setup = Setup::new(Kind::Tc, traffic)?;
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
    Ok(table)
}
