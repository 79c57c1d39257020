//! This router's own surveys, and the clients that wait for them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use faircast_mesh::operator::{Budget, PATIENCE, Selector, Surveys};

use super::account::Account;
use super::topology::Topology;
use crate::agent::clients::Reply;
use crate::control::{MAX_NAMED, Question};

/// How often the replies so far are looked at.
const LOOK: Duration = Duration::from_millis(50);
/// How long one survey serves every live page, however many are open: of the mesh, and of its past.
/// The latest of each serves on until the mesh can afford another.
const FRESH: Duration = Duration::from_secs(4);
const FRESH_TREND: Duration = Duration::from_secs(14);
/// The past is dear to ask for and slow to change, so it is asked for once in so many rests.
const TREND_RESTS: u32 = 3;
/// The least time between two surveys for the page, which anyone in reach of its port may open.
/// That leaves half of this router's for `faircastctl`, and a newly picked flow its answer in time.
const SPACING: Duration = Duration::from_secs(2);
/// A picked flow is asked about for so long: a few of the page's refreshes.
const PICKED: Duration = Duration::from_secs(15);

type Client = (Question, Reply);

struct OwnSurvey {
    id: u32,
    question: Question,
    asked: Duration,
    waiting: Vec<Client>,
    /// Once it has ended.
    topology: Option<Topology>,
    /// The first few that have been made of it.
    answers: Vec<(Question, Result<Arc<str>, String>)>,
}

impl OwnSurvey {
    fn is_for_viewers(&self) -> bool {
        matches!(self.question, Question::Watch(_) | Question::Trend)
    }

    fn is_fresh(&self, now: Duration, budget: &Budget, latest_watch: Option<u32>) -> bool {
        let (life, is_latest) = match self.question {
            Question::Watch(_) => (FRESH, latest_watch == Some(self.id)),
            Question::Trend => (FRESH_TREND.max(budget.rest() * TREND_RESTS), true),
            _ => (Duration::ZERO, false),
        };
        self.topology.is_none() || now < self.asked + life || is_latest && !budget.is_rested(now)
    }

    /// Whether the answer to a viewer's question can be made of it.
    fn covers(&self, question: Question) -> bool {
        match (self.question, question) {
            (Question::Watch(_), Question::Mesh) => true,
            (Question::Watch(picked), Question::Trace(flows)) => picked.contains(&Some(flows)),
            (own, _) => own == question,
        }
    }
}

#[derive(Default)]
pub struct Asker {
    own: Vec<OwnSurvey>,
    looked: Duration,
    /// Those of the live page whom no survey covers yet.
    viewers: Vec<Client>,
    /// Latest first, with when each was asked for.
    picked: Vec<(Selector, Duration)>,
    next_watch: Duration,
}

impl Asker {
    /// For `faircastctl`. `reply` gets the answer within [`PATIENCE`].
    pub fn ask(&mut self, now: Duration, surveys: &mut Surveys, question: Question, reply: Reply) {
        let is_shared = !matches!(question, Question::Prefer { .. });
        let is_open = |old: &OwnSurvey| old.question == question && old.topology.is_none();
        let shared = self.own.iter().position(is_open).filter(|_| is_shared);
        match shared.or_else(|| self.start(now, surveys, question)) {
            Some(index) => self.own[index].waiting.push((question, reply)),
            None => {
                let error = "this router has asked the mesh too often; try again in a moment";
                _ = reply.send(Err(anyhow!(error)));
            }
        }
    }

    /// For the live page. Its viewers share surveys, and wait for one rather than fail.
    pub fn show(&mut self, now: Duration, question: Question, reply: Reply) {
        if let Question::Trace(flows) = question {
            self.picked.retain(|(old, _)| *old != flows);
            self.picked.insert(0, (flows, now));
            self.picked.truncate(MAX_NAMED);
        }
        self.viewers.push((question, reply));
    }

    fn start(&mut self, now: Duration, surveys: &mut Surveys, question: Question) -> Option<usize> {
        let text = postcard::to_allocvec(&question).ok()?;
        let id = match question {
            Question::Trial(_) => surveys.command(now, text),
            _ => surveys.ask(now, text),
        }?;
        self.own.push(OwnSurvey {
            id,
            question,
            asked: now,
            waiting: Vec::new(),
            topology: None,
            answers: Vec::new(),
        });
        Some(self.own.len() - 1)
    }

    /// Gives each viewer a survey to wait for, if there is one or one may start.
    pub fn seat_viewers(&mut self, now: Duration, surveys: &mut Surveys) {
        let latest = self.own.iter().rfind(|own| own.covers(Question::Mesh));
        let latest = latest.map(|own| own.id);
        (self.own).retain(|survey| survey.is_fresh(now, &surveys.budget, latest));
        self.picked.retain(|(_, asked)| now < *asked + PICKED);
        let mut watch = None;
        for (question, reply) in std::mem::take(&mut self.viewers) {
            let index = match self.own.iter().rposition(|own| own.covers(question)) {
                _ if reply.is_closed() => continue,
                Some(index) => Some(index),
                None if question == Question::Trend => self.start(now, surveys, question),
                None if now >= self.next_watch => {
                    let picked = std::array::from_fn(|n| Some(self.picked.get(n)?.0));
                    surveys.budget.waive();
                    watch = self.start(now, surveys, Question::Watch(picked));
                    self.next_watch = now + SPACING;
                    watch
                }
                // If more flows are picked than a question can name, the rest make do with it.
                None => watch,
            };
            match index {
                Some(index) => self.own[index].waiting.push((question, reply)),
                None => self.viewers.push((question, reply)),
            }
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let is_open = self.own.iter().any(|survey| survey.topology.is_none());
        (is_open || !self.viewers.is_empty()).then_some(self.looked + LOOK)
    }

    /// Answers the clients whose surveys have ended, with what `conclude` makes of the replies.
    pub fn answer(
        &mut self,
        now: Duration,
        surveys: &mut Surveys,
        conclude: impl Fn(&mut Topology, Question) -> Result<Arc<str>>,
    ) {
        let looks = now >= self.looked + LOOK;
        if looks {
            self.looked = now;
        }
        for survey in &mut self.own {
            let is_for_viewers = survey.is_for_viewers();
            if looks && survey.topology.is_none() {
                let replies = surveys.replies(survey.id);
                let topology =
                    Topology::new(replies.iter().filter_map(|r| Account::decode(r)).collect());
                let has_ended = topology.is_whole() || now >= survey.asked + PATIENCE;
                survey.topology = has_ended.then_some(topology);
                if has_ended && is_for_viewers {
                    surveys.charge(now, survey.id);
                }
            }
            let Some(topology) = &mut survey.topology else {
                continue;
            };
            for (question, reply) in survey.waiting.drain(..) {
                let known = survey.answers.iter().find(|(old, _)| *old == question);
                let answer = known.map(|(_, answer)| answer.clone()).unwrap_or_else(|| {
                    let answer = conclude(topology, question).map_err(|error| error.to_string());
                    survey.answers.push((question, answer.clone()));
                    survey.answers.truncate(1 + MAX_NAMED);
                    answer
                });
                let answer = answer.map(|json| match is_for_viewers {
                    true => with_age(&json, now - survey.asked),
                    false => json,
                });
                _ = reply.send(answer.map_err(anyhow::Error::msg));
            }
        }
    }
}

fn with_age(object: &str, age: Duration) -> Arc<str> {
    let field = format!(r#"{{"age_s":{},"#, age.as_secs());
    object.replacen('{', &field, 1).into()
}
