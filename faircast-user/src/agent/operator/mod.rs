//! The management plane: questions to the whole mesh, priorities, trials, the history, and advice
//! for encoders.

pub mod account;
pub mod advice;
mod asker;
pub mod graph;
mod history;
pub mod past;
mod summary;
#[cfg(test)]
mod tests;
pub mod topology;
pub mod trace;
mod trend;
mod trial;
mod troubles;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use faircast_mesh::mail::{Delivery, Message};
use faircast_mesh::operator::{Inheritance, Preference, Source, Surveys};
use faircast_mesh::{Outgoing, Router};

use self::account::{Account, Policy, Seen};
use self::asker::Asker;
use self::history::History;
use self::history::record::Record;
use self::topology::Topology;
use self::trend::Trend;
use self::trial::Trial;
use super::clients::{Reply, render};
use crate::config::Config;
use crate::control::Question;
use crate::snapshot::history::Kind;
use crate::snapshot::trial::Stance;

/// How often the flows are looked at, for the history and for a trial.
const SAMPLE: Duration = Duration::from_secs(1);
/// Seconds of incidents on the live page.
const DAY_S: u32 = 86_400;
/// Routers that have gone, in a reply that is about something else.
const MAX_MISSING: usize = 4;

pub struct Management {
    pub inheritance: Inheritance,
    pub history: History,
    pub trial: Trial,
    trend: Trend,
    surveys: Surveys,
    asker: Asker,
    /// Whether a trial may come from a neighbour.
    allows_trials: bool,
    next_sample: Duration,
    /// Seconds since 1970 at the last sample.
    wall: u64,
    messages: Vec<Message>,
}

impl Management {
    pub fn new(seed: u64) -> Self {
        Self {
            inheritance: Inheritance::default(),
            history: History::default(),
            trial: Trial::default(),
            trend: Trend::default(),
            surveys: Surveys::new(seed),
            asker: Asker::default(),
            allows_trials: false,
            next_sample: Duration::ZERO,
            wall: 0,
            messages: Vec::new(),
        }
    }

    pub fn configure(&mut self, config: &Config) {
        let names = (0..=config.classes().len as u8).map(|number| config.class_name(number));
        self.inheritance.set_names(names.collect());
        let has_key = !config.keys.is_empty();
        self.surveys.seals_for_strangers = has_key && config.accept_unsigned;
        self.allows_trials = (config.allow_trials).unwrap_or(has_key && !config.accept_unsigned);
    }

    /// Between reading the flows and closing the epoch.
    pub fn epoch(&mut self, now: Duration, router: &mut Router) {
        self.messages.extend(self.inheritance.update(now, router));
        router.set_overrides(self.inheritance.overrides().clone());
    }

    pub fn wants_sample(&self, now: Duration) -> bool {
        now >= self.next_sample
    }

    /// `flows` are the heaviest, and `wall` is the seconds since 1970.
    pub fn sample(&mut self, now: Duration, wall: u64, router: &Router, flows: &[Seen]) {
        self.next_sample = (self.next_sample + SAMPLE).max(now + SAMPLE / 2);
        self.wall = wall;
        self.trend.update(now, router);
        self.trial.measure(now, flows);
        let trial = self.trial.mode(now).map(|_| Record::new(Kind::Trial, None));
        let troubles = trial.into_iter().chain(troubles::troubles(router, flows));
        (self.history).update(now, wall, troubles.collect(), troubles::neighbors(router));
    }

    /// After the router has received a report. Returns its mail, for whoever else reads that.
    pub fn hear(&mut self, now: Duration, router: &mut Router) -> Option<Delivery> {
        let mail = router.take_mail()?;
        self.inheritance.hear(now, router, &mail);
        self.surveys.hear(now, &mail);
        Some(mail)
    }

    /// For `faircastctl`.
    pub fn ask(&mut self, now: Duration, question: Question, reply: Reply) {
        self.asker.ask(now, &mut self.surveys, question, reply);
    }

    /// For the live page.
    pub fn show(&mut self, now: Duration, question: Question, reply: Reply) {
        self.asker.show(now, question, reply);
    }

    /// Takes a question that awaits this router's reply, and does what it asks. Gives the survey, the
    /// question, and the part of the reply that is not about flows and links.
    pub fn take_question(
        &mut self,
        now: Duration,
        router: &Router,
    ) -> Option<(u32, Question, Account)> {
        self.asker.seat_viewers(now, &mut self.surveys);
        let (id, text, source) = self.surveys.unanswered()?;
        let question = postcard::from_bytes(text).unwrap_or(Question::Mesh);
        let (mut account, mut stance) = (Account::default(), None);
        match question {
            Question::Prefer {
                flows,
                weight,
                seconds,
            } => {
                let until = seconds.map(|seconds| now + Duration::from_secs(seconds.into()));
                let is_own = source == Source::Own;
                account.head.preferences = match weight.map(|weight| Preference {
                    flows,
                    weight,
                    until,
                }) {
                    Some(new) => self.inheritance.prefer(now, router, new, is_own).into(),
                    None => self.inheritance.undo(now, router, flows) as u32,
                };
            }
            Question::Trial(step) => {
                let is_allowed =
                    source == Source::Own || source == Source::Command && self.allows_trials;
                let (answer, measurements) = match is_allowed {
                    true => self.trial.follow(now, step),
                    false => (Stance::Refused, Vec::new()),
                };
                (stance, account.measurements) = (Some(answer), measurements);
            }
            Question::Trend => account.readings = self.trend.readings(),
            _ => {}
        }
        account.incidents = incidents(&self.history, now, question);
        account.head.policy = Some(Policy {
            stance,
            incidents: account.incidents.len() as u32,
            ..Policy::default()
        });
        Some((id, question, account))
    }

    pub fn reply(&mut self, now: Duration, survey: u32, account: &Account) {
        self.surveys.answer(now, survey, &account.encode());
    }

    pub fn deadline(&self) -> Option<Duration> {
        let all = [
            self.surveys.deadline(),
            self.inheritance.deadline(),
            self.asker.deadline(),
        ];
        all.into_iter().flatten().min()
    }

    /// Answers the clients whose surveys have ended, and returns the reports to send now.
    pub fn poll(&mut self, now: Duration, router: &mut Router) -> Vec<Outgoing> {
        self.asker
            .answer(now, &mut self.surveys, |topology, question| {
                conclude(topology, question, &self.history, now, self.wall)
            });
        let mut messages = std::mem::take(&mut self.messages);
        if self.inheritance.deadline().is_some_and(|due| due <= now) {
            messages.extend(self.inheritance.update(now, router));
        }
        let neighbors = || router.neighbors().map(|(key, _)| key).collect();
        messages.extend(self.surveys.poll(now, neighbors));
        router.post(messages)
    }
}

/// Those that a question covers.
fn incidents(history: &History, now: Duration, question: Question) -> Vec<Record> {
    match question {
        Question::History { since_s, until_s } => history.between(now, since_s, until_s),
        Question::Trend => history.between(now, DAY_S, 0),
        Question::Mesh | Question::Watch(_) => {
            history.missing(now).into_iter().take(MAX_MISSING).collect()
        }
        Question::Trace(_) | Question::Prefer { .. } | Question::Trial(_) => Vec::new(),
    }
}

fn conclude(
    topology: &mut Topology,
    question: Question,
    history: &History,
    now: Duration,
    wall: u64,
) -> Result<Arc<str>> {
    ensure!(!topology.routers.is_empty(), "no mesh interface is up");
    if let Question::History { .. } | Question::Trend = question {
        // This router's own need not fit a reply.
        topology.routers[0].incidents = incidents(history, now, question);
    }
    match question {
        Question::Mesh | Question::Watch(_) => render(&graph::graph(topology)),
        Question::Trace(flows) => render(&trace::trace(topology, flows)?),
        Question::Prefer { flows, weight, .. } => {
            render(&trace::preferred(topology, flows, weight.is_none())?)
        }
        Question::History { .. } => render(&past::history(topology, wall, history.trouble())),
        Question::Trend => render(&past::trend(topology, wall, history.trouble())),
        Question::Trial(_) => render(&topology.progress()),
    }
}
