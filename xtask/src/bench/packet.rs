//! One program at a time, through `BPF_PROG_TEST_RUN`.

use std::time::Instant;

use anyhow::{Result, ensure};
use aya::maps::{Array, ProgramArray};
use aya::programs::{Program, TcAttachType};
use faircast::plane::PROGRAMS;
use faircast_common::tuple;
use faircast_tests::packet::{Family, Packet, Stamp};
use faircast_tests::rig::{self, EAST, Hook, Rig, Verdict, WEST};

use super::baselines::Baselines;
use super::table::{Table, Target};
use super::{contest, pin};

const MAX_FLOWS: u32 = 65_536;
const REPEAT: u32 = 100_000;
const TURNS: usize = 100;
const LIMIT: Target = Target::AtMost(1.5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Empty,
    Lookup,
    Ingress,
    Pass,
    Drop,
}

impl Case {
    const OURS: [Self; 3] = [Self::Ingress, Self::Pass, Self::Drop];

    fn name(self) -> &'static str {
        match self {
            Self::Empty => "empty program",
            Self::Lookup => "one lookup and a counter",
            Self::Ingress => "ingress",
            Self::Pass => "egress, pass",
            Self::Drop => "egress, drop",
        }
    }

    fn hook(self) -> Hook {
        match self {
            Self::Ingress => Hook::In(WEST),
            _ => Hook::Out,
        }
    }

    /// Sets the level, and returns the program.
    fn prepare<'a>(self, rig: &'a mut Rig, baselines: &'a Baselines) -> Result<&'a Program> {
        rig.level(if self == Self::Drop { 100 } else { 0 })?;
        match self {
            Self::Empty => baselines.program("empty"),
            Self::Lookup => baselines.program("lookup"),
            _ => Ok(rig.plane.program(self.hook().program())?),
        }
    }

    /// Nanoseconds for each run. The kernel's own figure is rounded to whole ones.
    fn time(self, program: &Program, context: &[u8], frame: &[u8], repeat: u32) -> Result<f64> {
        let start = Instant::now();
        let verdict = rig::test_run(program, context, frame, repeat)?.verdict;
        let nanos = start.elapsed().as_nanos() as f64 / f64::from(repeat);
        ensure!(
            (verdict == Verdict::Drop) == (self == Self::Drop),
            "{}: {verdict:?}",
            self.name()
        );
        Ok(nanos)
    }
}

fn with_rig(
    work: impl FnOnce(&mut Rig, &mut Baselines) -> Result<Vec<Table>> + Send,
) -> Result<Vec<Table>> {
    Rig::with(MAX_FLOWS, |rig| {
        pin(0)?;
        work(rig, &mut Baselines::load(MAX_FLOWS)?)
    })
}

/// Gives the frame's flow an entry in both tables.
fn introduce(rig: &mut Rig, baselines: &mut Baselines, frame: &[u8]) -> Result<()> {
    baselines.introduce(&frame[34..38])?;
    rig.run(Hook::In(WEST), frame, 1).map(drop)
}

pub fn common() -> Result<Vec<Table>> {
    with_rig(|rig, baselines| {
        let mut contenders = vec![(Case::Empty, Family::V4), (Case::Lookup, Family::V4)];
        for family in Family::BOTH {
            introduce(rig, baselines, &rig::arriving(family).frame())?;
            contenders.extend(Case::OURS.map(|case| (case, family)));
        }
        let nanos = contest(&contenders, 2 * TURNS, |&(case, family)| {
            let frame = rig::arriving(family).frame();
            let context = rig.context(case.hook(), &frame);
            Ok(vec![case.time(
                case.prepare(rig, baselines)?,
                &context,
                &frame,
                REPEAT,
            )?])
        })?;
        let mut table = Table::new("One packet of a known flow, through TC");
        for (&(case, family), own) in contenders.iter().zip(&nanos) {
            let (name, target) = match case {
                Case::Empty | Case::Lookup => (case.name().to_owned(), Target::None),
                _ => (
                    format!("{}, {}", case.name(), family.pick("IPv4", "IPv6")),
                    LIMIT,
                ),
            };
            table.row(&name, &format!("{own:.1} ns"), own / nanos[1], "x", target);
        }
        Ok(vec![table])
    })
}

pub fn flows() -> Result<Vec<Table>> {
    with_rig(|rig, baselines| {
        let against = "to one lookup and a counter with as many flows";
        let mut hot = Table::new(&format!("Every packet from one flow among many, {against}"));
        let mut cold = Table::new(&format!("Every packet from another flow, {against}"));
        let mut known = 0;
        for flows in [1, 1000, 50_000] {
            (known..flows).try_for_each(|n| introduce(rig, baselines, &nth_flow(n)))?;
            known = flows;
            for (table, nanos) in [
                (&mut hot, one_among(flows, rig, baselines)?),
                (&mut cold, each_in_turn(flows, rig, baselines)?),
            ] {
                for (case, own) in Case::OURS.iter().zip(&nanos[1..]) {
                    let detail = format!("{own:.1} ns, against {:.1}", nanos[0]);
                    table.row(
                        &format!("{flows} flows, {}", case.name()),
                        &detail,
                        own / nanos[0],
                        "x",
                        LIMIT,
                    );
                }
            }
        }
        Ok(vec![hot, cold])
    })
}

/// As `scatter` numbers them. Consecutive ports alone would spread over a table better than chance.
fn nth_flow(n: u32) -> Vec<u8> {
    let packet = rig::arriving(Family::V4);
    packet
        .with(|p| p.ports = [10_000 + n as u16, 0x8000 | (n * n) as u16])
        .frame()
}

/// The times of the lookup and of [`Case::OURS`], averaged over eight of the flows, whose chains
/// in the table differ.
fn one_among(flows: u32, rig: &mut Rig, baselines: &Baselines) -> Result<Vec<f64>> {
    let contenders = [&[Case::Lookup][..], &Case::OURS].concat();
    contest(&contenders, TURNS / 5, |&case| {
        let mut mean = 0.0;
        for frame in (0..8).map(|n| nth_flow(n * flows / 8)) {
            let context = rig.context(case.hook(), &frame);
            mean += case.time(case.prepare(rig, baselines)?, &context, &frame, REPEAT / 4)? / 8.0;
        }
        Ok(vec![mean])
    })
}

/// The same behind the program that changes the ports, whose own time is taken off.
fn each_in_turn(flows: u32, rig: &mut Rig, baselines: &mut Baselines) -> Result<Vec<f64>> {
    Array::<_, [u32; 2]>::try_from(baselines.map("SCATTER")?)?.set(0, [flows, 0], 0)?;
    let mut contenders = vec![
        (Case::Empty, "empty"),
        (Case::Empty, "scatter"),
        (Case::Lookup, "scatter"),
    ];
    contenders.extend(Case::OURS.map(|case| (case, "scatter")));
    let frame = nth_flow(0);
    let nanos = contest(&contenders, TURNS / 2, |&(case, first)| {
        let context = rig.context(case.hook(), &frame);
        let target = case.prepare(rig, baselines)?.fd()?.try_clone()?;
        ProgramArray::try_from(baselines.map("TARGET")?)?.set(0, &target, 0)?;
        let time = || case.time(baselines.program(first)?, &context, &frame, REPEAT);
        // Takes every flow into the new epoch.
        time()?;
        Ok(vec![time()?, time()?])
    })?;
    Ok(nanos[2..]
        .iter()
        .map(|own| own - (nanos[1] - nanos[0]))
        .collect())
}

pub fn rare() -> Result<Vec<Table>> {
    with_rig(|rig, baselines| {
        let mut costs =
            Table::new("Rarer work, one run at a time, to a common packet timed the same way");
        // Else the far end would route the relay's copies, which are addressed to it, and not the bare ones.
        let _sink = baselines.attach_tc("discard", "east-far", TcAttachType::Ingress)?;
        for family in Family::BOTH {
            rewrites(rig, baselines, family, &mut costs)?;
        }
        let mut verifier = Table::new("Instructions that the verifier walks, of 40,000");
        for name in PROGRAMS {
            let info = rig.plane.program(name)?.info()?;
            let walked = info.verified_instruction_count().unwrap_or(0);
            let detail = format!(
                "{walked} walked, {} long",
                info.size_translated().unwrap_or(0) / 8
            );
            verifier.row(
                name,
                &detail,
                f64::from(walked) / 400.0,
                "%",
                Target::AtMost(100.0),
            );
        }
        Ok(vec![costs, verifier])
    })
}

/// A rewritten packet cannot be run again, so the kernel's clock times single runs.
fn rewrites(rig: &mut Rig, baselines: &Baselines, family: Family, table: &mut Table) -> Result<()> {
    const BARE: &str = "a bare copy into a veth";
    type Prepare = fn(&mut Rig) -> Result<()>;
    let (arriving, leaving) = (rig::arriving(family), rig::leaving(family));
    let stamped = arriving.stamped(Stamp {
        version: 1,
        ttl: arriving.ttl,
        survival: 255,
        ..Stamp::default()
    });
    let group = |v4, v6| arriving.with(|p| p.addresses[1] = family.address(v4, v6));
    let (heard, relayed) = (
        group("239.1.1.1", "ff05::1:1"),
        group("239.1.1.2", "ff05::1:2"),
    );
    rig.plane
        .set_group(tuple::words(relayed.addresses[1]), Some(1 << EAST))?;
    rig.east_peer(None)?;
    let nothing: Prepare = |_| Ok(());
    let cases: [(&str, Hook, &Packet, Prepare); 7] = [
        ("a common packet", Hook::Out, &leaving, nothing),
        ("first of an epoch", Hook::Out, &leaving, |rig| {
            rig.east_peer(None)
        }),
        ("first of an epoch, stamped", Hook::Out, &leaving, |rig| {
            rig.east_peer(Some(1500))
        }),
        ("stripping", Hook::In(WEST), &stamped, nothing),
        (
            "multicast, checked for duplicates",
            Hook::In(WEST),
            &heard,
            nothing,
        ),
        (
            "multicast, relayed into a veth",
            Hook::In(WEST),
            &relayed,
            nothing,
        ),
        (BARE, Hook::In(EAST), &relayed, nothing),
    ];
    let (before, mut serial) = (rig.plane.counters()?, 0_u16);
    let nanos = contest(&cases, TURNS, |&(name, hook, packet, prepare)| {
        let run = |_| {
            serial = serial.wrapping_add(1);
            let frame = packet.with(|p| p.id = serial).frame();
            prepare(rig)?;
            let outcome = match name {
                BARE => rig::test_run(
                    baselines.program("copy")?,
                    &rig.context(hook, &frame),
                    &frame,
                    1,
                ),
                _ => rig.run(hook, &frame, 1),
            };
            Ok(outcome?.duration.as_nanos() as f64)
        };
        (0..20).map(run).collect()
    })?;
    let done = rig.plane.counters()?.combine(&before, u32::wrapping_sub);
    ensure!(
        [done.stamped, done.stripped, done.relayed] == [20 * TURNS as u32; 3],
        "{done:?}"
    );
    for ((name, ..), own) in cases.iter().zip(&nanos) {
        let name = format!("{name}, {}", family.pick("IPv4", "IPv6"));
        table.row(
            &name,
            &format!("{own:.0} ns"),
            own / nanos[0],
            "x",
            Target::None,
        );
    }
    table.row(
        "relayed, to a bare copy",
        "",
        nanos[5] / nanos[6],
        "x",
        Target::AtMost(1.3),
    );
    Ok(())
}
