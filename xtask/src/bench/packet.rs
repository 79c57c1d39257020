//! One program at a time, through `BPF_PROG_TEST_RUN`.

use std::time::Instant;

use anyhow::{Result, ensure};
use aya::maps::{Array, ProgramArray};
use aya::programs::Program;
use faircast_tests::packet::Family;
use faircast_tests::rig::{self, Hook, Rig, Verdict, WEST};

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

pub fn with_rig(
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
