//! `faircastctl trial`: takes the mesh through its turns, and gathers what the routers measure.

mod compare;
mod view;

use std::path::Path;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use faircast_mesh::Mode;
use faircast_net::{clock, stop_signal};
use tokio::time::timeout;

use self::compare::{Outcome, mode_in};
pub use self::view::view;
use super::table::{duration, name};
use super::{ask, remark, time};
use crate::control::{LONGEST_STEP, Question, Request, Step};
use crate::snapshot::trial::{Participant, Progress, Stance};

/// Seconds that a turn should last: the law settles within a third of that.
const TURN_S: u32 = 60;
/// Seconds of the shortest trial, whose turns each outlast a survey, and of the longest.
const SHORTEST_S: u32 = 16;
const LONGEST_S: u32 = 86_400;
const MAX_TURNS: u32 = 64;
/// A step is repeated this soon while some router has not taken it.
const RETRY: Duration = Duration::from_secs(3);
/// Askings of one step for that reason, and failures in a row that end the trial.
const TRIES: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// How long the whole trial takes, such as 4m or 1h
    #[arg(long = "for", value_name = "TIME", default_value = "10m", value_parser = span)]
    seconds: u32,
}

fn span(text: &str) -> Result<u32, &'static str> {
    let seconds = Some(time::seconds(text)?).filter(|s| (SHORTEST_S..=LONGEST_S).contains(s));
    seconds.ok_or("a trial takes from 16s to 1d")
}

/// A router, with all that it has measured, and the steps that it has taken, one bit for each turn.
struct Member {
    participant: Participant,
    turns: u128,
}

struct Trial<'a> {
    socket: &'a Path,
    id: u32,
    members: Vec<Member>,
}

impl Trial<'_> {
    /// Returns whether all that have ever been heard of have now taken this turn.
    fn step(
        &mut self,
        turn: u8,
        mode: Option<Mode>,
        settle: Duration,
        left: Duration,
    ) -> Result<bool> {
        let step = Step {
            trial: self.id,
            turn,
            mode,
            settle_ms: settle.as_millis() as u32,
            left_ms: left.as_millis() as u32,
        };
        let progress: Progress = ask(self.socket, Request::Survey(Question::Trial(step)))?;
        for new in progress.routers {
            let turns = u128::from(new.stance == Some(Stance::Joined)) << turn;
            match self
                .members
                .iter_mut()
                .find(|old| old.participant.id == new.id)
            {
                Some(_) if new.stance.is_none() => {}
                Some(old) => {
                    old.turns |= turns;
                    let mut before = std::mem::replace(&mut old.participant, new).measurements;
                    let measurements = &mut old.participant.measurements;
                    before.retain(|one| measurements.iter().all(|other| other.turn != one.turn));
                    measurements.extend(before);
                }
                None => self.members.push(Member {
                    participant: new,
                    turns,
                }),
            }
        }
        Ok(self
            .members
            .iter()
            .all(|member| member.turns >> turn & 1 == 1))
    }

    /// A step in which every router has its own mode.
    fn rest(&mut self, turn: u8) -> Result<()> {
        for _ in 0..TRIES {
            if self.step(turn, None, Duration::ZERO, Duration::ZERO)? {
                break;
            }
        }
        Ok(())
    }

    fn labels(&self, fits: &dyn Fn(&Member) -> bool) -> Vec<String> {
        let members = self.members.iter().filter(|member| fits(member));
        members
            .map(|member| member.participant.label.clone())
            .collect()
    }

    /// Changes nothing unless all that answer will take part.
    fn call_the_roll(&mut self) -> Result<()> {
        self.rest(0)?;
        let those = |stance| {
            self.labels(&|member| member.participant.stance == Some(stance))
                .join(", ")
        };
        let (refusing, busy) = (those(Stance::Refused), those(Stance::Busy));
        ensure!(
            refusing.is_empty(),
            "no trial is allowed by {refusing}; require a mesh key on every router, or set `allow_trials = true` on each"
        );
        ensure!(
            busy.is_empty(),
            "another trial is running on {busy}; wait for it to end"
        );
        Ok(())
    }

    /// Returns how many turns were finished before the operator stopped it.
    async fn take_turns(&mut self, turns: u8, length: Duration) -> Result<u8> {
        let (mut stop, start, mut failures) = (pin!(stop_signal()?), clock::now(), 0);
        for turn in 1..=turns {
            let (mode, end) = (mode_in(turn), start + length * turn.into());
            let settled = end - length * 2 / 3;
            remark(&format!(
                "Turn {turn} of {turns}: {}, for {}.",
                name(mode),
                duration(length.as_secs())
            ));
            let until = |time: Duration| time.saturating_sub(clock::now());
            for tries in 1.. {
                let (asked, left) = (clock::now(), until(end));
                if left.is_zero() {
                    break;
                }
                let taken = self.step(turn, Some(mode), until(settled), left);
                failures = if taken.is_ok() { 0 } else { failures + 1 };
                // Surveys take air, so none is made while flows are measured, unless the turn
                // would outlast the step.
                let next = match taken {
                    Err(error) if failures > TRIES => {
                        bail!("{error:#}; each router returns to its own mode by itself")
                    }
                    Ok(false) | Err(_) if tries < TRIES && asked + 2 * RETRY < settled => {
                        asked + RETRY
                    }
                    _ if left > LONGEST_STEP => asked + LONGEST_STEP / 2,
                    _ => end,
                };
                if timeout(until(next), &mut stop).await.is_ok() {
                    return Ok(turn - 1);
                }
            }
        }
        Ok(turns)
    }
}

pub fn run(socket: &Path, args: &Args) -> Result<Outcome> {
    // In fours, so that both modes come equally early and equally late.
    let turns = (args.seconds / TURN_S / 4 * 4).clamp(4, MAX_TURNS);
    let length = Duration::from_secs(args.seconds.into()) / turns;
    let mut trial = Trial {
        socket,
        id: getrandom::u32()?,
        members: Vec::new(),
    };
    trial.call_the_roll()?;
    let finished = faircast_net::block_on(trial.take_turns(turns as u8, length))??;
    if let Err(error) = trial.rest(turns as u8 + 1) {
        remark(&format!(
            "warning: {error:#}; each router returns to its own mode by itself"
        ));
    }

    let all = (2 << finished) - 2;
    let measured = trial
        .members
        .iter()
        .flat_map(|member| &member.participant.measurements);
    Ok(Outcome {
        turns: finished,
        turn_s: length.as_secs(),
        routers: trial.labels(&|member| member.turns & all == all),
        absent: trial.labels(&|member| member.turns & all != all),
        flows: compare::flows(Vec::from_iter(
            measured.filter(|means| means.turn <= finished),
        )),
    })
}
