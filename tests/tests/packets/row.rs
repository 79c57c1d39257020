//! One fixture: what came before, a frame, and all that must come of it.

use anyhow::{Context, Result, ensure};
use faircast::plane::monotonic_nanos;
use faircast_common::control::Counters;
use faircast_common::flow::Flow;
use faircast_tests::packet::{Family, Packet, Stamp};
use faircast_tests::rig::{Hook, Rig, Verdict};

pub const MAX_FLOWS: u32 = 8;

type Step = Box<dyn Fn(&mut Rig) -> Result<()>>;

enum Output {
    Exactly(Vec<u8>),
    Stamped(Packet, Stamp),
}

/// Unless told otherwise, a row expects its frame to pass unchanged and no counter to move.
pub struct Row {
    what: String,
    before: Vec<Step>,
    hook: Hook,
    input: Vec<u8>,
    verdict: Verdict,
    output: Output,
    counters: Counters,
    after: Vec<Step>,
}

pub fn row(what: &str, hook: Hook, packet: &Packet) -> Row {
    raw(what, hook, packet.frame())
}

pub fn raw(what: &str, hook: Hook, input: Vec<u8>) -> Row {
    Row {
        what: what.to_owned(),
        before: Vec::new(),
        hook,
        output: Output::Exactly(input.clone()),
        input,
        verdict: Verdict::Pass,
        counters: Counters::default(),
        after: Vec::new(),
    }
}

impl Row {
    pub fn given(mut self, step: impl Fn(&mut Rig) -> Result<()> + 'static) -> Self {
        self.before.push(Box::new(step));
        self
    }

    /// The east neighbour runs FairCast.
    pub fn for_peer(self) -> Self {
        self.given(|rig| rig.east_peer(Some(1500)))
    }

    pub fn at_level(self, percent: u16) -> Self {
        self.given(move |rig| rig.level(percent))
    }

    /// The agent has fallen silent, within the same epoch.
    pub fn unleased(self) -> Self {
        self.given(|rig| {
            rig.lease(-1);
            rig.plane.set_control(&rig.control)
        })
    }

    pub fn following(self, hook: Hook, packet: &Packet) -> Self {
        let packet = packet.clone();
        self.given(move |rig| rig.send(hook, &packet).map(drop))
    }

    pub fn dropped(mut self) -> Self {
        self.verdict = Verdict::Drop;
        self
    }

    pub fn gives(self, packet: &Packet) -> Self {
        self.gives_frame(packet.frame())
    }

    pub fn gives_frame(mut self, frame: Vec<u8>) -> Self {
        self.output = Output::Exactly(frame);
        self
    }

    /// The stamp's run is random, and its times are checked against the clock. Give `origin_time`
    /// as it arrived, or 0 where the flow starts.
    pub fn gives_stamped(mut self, packet: &Packet, stamp: Stamp) -> Self {
        self.output = Output::Stamped(packet.clone(), stamp);
        self.counts(|c| &mut c.stamped)
    }

    pub fn redirected(mut self) -> Self {
        self.verdict = Verdict::Redirect;
        self.counts(|c| &mut c.fast_forwarded)
    }

    pub fn counts(mut self, counter: fn(&mut Counters) -> &mut u32) -> Self {
        *counter(&mut self.counters) += 1;
        self
    }

    pub fn then(mut self, check: impl Fn(&mut Rig) -> Result<()> + 'static) -> Self {
        self.after.push(Box::new(check));
        self
    }

    /// What the packet's flow must show afterwards.
    pub fn leaves<T>(self, packet: &Packet, read: fn(&Flow) -> T, expected: T) -> Self
    where
        T: PartialEq + std::fmt::Debug + 'static,
    {
        let packet = packet.clone();
        self.then(move |rig| {
            let found = read(&rig.flow(&packet));
            ensure!(
                found == expected,
                "the flow shows {found:?}, not {expected:?}"
            );
            Ok(())
        })
    }

    pub fn untracked(self) -> Self {
        self.then(|rig| {
            let mut flows = 0;
            rig.plane.for_each_flow(|_, _| flows += 1)?;
            ensure!(flows == 0, "it made a flow");
            Ok(())
        })
    }

    fn check(&self, rig: &mut Rig) -> Result<()> {
        let clock = || (monotonic_nanos() >> 18) as u16;
        let began = clock();
        rig.reset()?;
        self.before.iter().try_for_each(|step| step(rig))?;
        rig.plane.program(self.hook.program())?;
        let (counters, start) = (rig.plane.counters()?, clock());
        let outcome = rig.run(self.hook, &self.input, 1)?;
        let elapsed = clock().wrapping_sub(start);
        ensure!(
            outcome.verdict == self.verdict,
            "the verdict is {:?}",
            outcome.verdict
        );

        let expected = match &self.output {
            Output::Exactly(frame) => frame.clone(),
            Output::Stamped(packet, stamp) => {
                let Stamp {
                    run,
                    time,
                    origin_time,
                    ..
                } = Stamp::find(&outcome.frame).context("no stamp")?;
                ensure!(
                    time.wrapping_sub(start) <= elapsed,
                    "the stamp's time is off"
                );
                let carried = match stamp.origin_time {
                    0 => origin_time == time,
                    arrived => origin_time.wrapping_sub(arrived) <= clock().wrapping_sub(began),
                };
                ensure!(carried, "the origin's time is off");
                packet
                    .stamped(Stamp {
                        run,
                        time,
                        origin_time,
                        ..*stamp
                    })
                    .frame()
            }
        };
        ensure!(
            self.verdict == Verdict::Drop || outcome.frame == expected,
            "\n   found {:02x?}\nexpected {expected:02x?}",
            outcome.frame
        );
        let moved = rig.plane.counters()?.combine(&counters, u32::wrapping_sub);
        ensure!(moved == self.counters, "the counters moved by {moved:?}");
        self.after.iter().try_for_each(|step| step(rig))
    }
}

/// Checks every row in both families, and reports the first few that fail.
pub fn check(rows: fn(Family) -> Vec<Row>) -> Result<()> {
    Rig::with(MAX_FLOWS, |rig| {
        let mut failures = Vec::new();
        for family in Family::BOTH {
            for row in rows(family) {
                if let Err(error) = row.check(rig) {
                    ensure!(failures.len() < 5, "\n{}\nand more", failures.join("\n"));
                    failures.push(format!(
                        "{} ({family:?}, {:?}): {error:#}",
                        row.what, row.hook
                    ));
                }
            }
        }
        ensure!(failures.is_empty(), "\n{}", failures.join("\n"));
        Ok(())
    })
}

/// The stamp on the first packet of a flow that nobody thins.
pub fn first_stamp(packet: &Packet) -> Stamp {
    Stamp {
        version: 1,
        ttl: packet.ttl,
        survival: 255,
        sent: 1,
        offered: 1,
        ..Stamp::default()
    }
}
