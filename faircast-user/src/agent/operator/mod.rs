//! The management plane: questions to the whole mesh, priorities, and advice for encoders.

pub mod account;
pub mod advice;
mod history;
#[cfg(test)]
mod tests;
pub mod topology;
pub mod trace;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use faircast_base::TokenBucket;
use faircast_mesh::mail::Message;
use faircast_mesh::operator::{Inheritance, PATIENCE, Preference, Surveys};
use faircast_mesh::{Outgoing, Router};

use self::account::Account;
use self::history::History;
use self::topology::Topology;
use super::clients::{Reply, render};
use crate::control::Question;

/// How often the replies so far are looked at.
const LOOK: Duration = Duration::from_millis(50);
/// An answer serves every live page for this long, however many are open.
const FRESH: Duration = Duration::from_secs(4);
/// Clients that wait for one answer. More than the sockets serve at once.
const MAX_WAITING: usize = 256;

struct OwnSurvey {
    id: u32,
    question: Question,
    asked: Duration,
    waiting: Vec<Reply>,
    answer: Option<Result<Arc<str>, String>>,
}

pub struct Management {
    pub inheritance: Inheritance,
    pub history: History,
    surveys: Surveys,
    own: Vec<OwnSurvey>,
    looked: Duration,
    /// Surveys for the live page, which anyone in reach of its port may open. They leave half of
    /// this router's for `faircastctl`.
    public: TokenBucket<4, 8000>,
    messages: Vec<Message>,
}

impl Management {
    pub fn new(seed: u64) -> Self {
        Self {
            inheritance: Inheritance::default(),
            history: History::default(),
            surveys: Surveys::new(seed),
            own: Vec::new(),
            looked: Duration::ZERO,
            public: TokenBucket::default(),
            messages: Vec::new(),
        }
    }

    /// Between reading the flows and closing the epoch.
    pub fn epoch(&mut self, now: Duration, router: &mut Router) {
        self.history.update(now, router);
        self.messages.extend(self.inheritance.update(now, router));
        router.set_overrides(self.inheritance.overrides().clone());
    }

    /// After the router has received a report.
    pub fn hear(&mut self, now: Duration, router: &mut Router) {
        if let Some(mail) = router.take_mail() {
            self.inheritance.hear(now, router, &mail);
            self.surveys.hear(now, &mail);
        }
    }

    /// `reply` gets the answer within [`PATIENCE`].
    pub fn ask(&mut self, now: Duration, question: Question, public: bool, reply: Reply) {
        let is_shared = !matches!(question, Question::Prefer { .. });
        let shared = self.own.iter_mut().rfind(|old| {
            let is_fresh = old.answer.is_none() || public && now < old.asked + FRESH;
            is_shared && old.question == question && is_fresh && old.waiting.len() < MAX_WAITING
        });
        if let Some(survey) = shared {
            return survey.waiting.push(reply);
        }
        let text = postcard::to_allocvec(&question).ok();
        let allowed = text.filter(|_| !public || self.public.take(now, 1));
        let Some(id) = allowed.and_then(|text| self.surveys.ask(now, text)) else {
            let error = anyhow!("this router has asked the mesh too often; try again in a moment");
            return drop(reply.send(Err(error)));
        };
        self.own.push(OwnSurvey {
            id,
            question,
            asked: now,
            waiting: vec![reply],
            answer: None,
        });
    }

    /// Takes a question that awaits this router's reply, and does what it asks. Gives the survey,
    /// the question if this version knows it, and how many preferences it has set or ended.
    pub fn take_question(
        &mut self,
        now: Duration,
        router: &Router,
    ) -> Option<(u32, Option<Question>, usize)> {
        let (id, text, is_own) = self.surveys.unanswered()?;
        let question = postcard::from_bytes(text).ok();
        let Some(Question::Prefer {
            flows,
            weight,
            seconds,
        }) = question
        else {
            return Some((id, question, 0));
        };
        let changed = weight.map(|weight| Preference {
            flows,
            weight,
            until: seconds.map(|seconds| now + Duration::from_secs(seconds.into())),
        });
        let count = match changed {
            Some(new) => self.inheritance.prefer(now, router, new, is_own).into(),
            None => self.inheritance.undo(now, router, flows),
        };
        Some((id, question, count))
    }

    pub fn reply(&mut self, now: Duration, survey: u32, account: &[u8]) {
        self.surveys.answer(now, survey, account);
    }

    pub fn deadline(&self) -> Option<Duration> {
        let open = self.own.iter().any(|survey| survey.answer.is_none());
        let look = open.then_some(self.looked + LOOK);
        let all = [self.surveys.deadline(), self.inheritance.deadline(), look];
        all.into_iter().flatten().min()
    }

    /// Answers the clients whose surveys have ended, and returns the reports to send now.
    pub fn poll(&mut self, now: Duration, router: &mut Router) -> Vec<Outgoing> {
        if now >= self.looked + LOOK {
            self.looked = now;
            for survey in self.own.iter_mut().filter(|i| i.answer.is_none()) {
                let replies = self.surveys.replies(survey.id);
                let topology =
                    Topology::new(replies.iter().filter_map(|r| Account::decode(r)).collect());
                if topology.is_whole() || now >= survey.asked + PATIENCE {
                    let answer = conclude(&topology, survey.question);
                    survey.answer = Some(answer.map_err(|error| error.to_string()));
                }
            }
        }
        self.own.retain_mut(|survey| {
            let Some(answer) = &survey.answer else {
                return true;
            };
            for reply in survey.waiting.drain(..) {
                _ = reply.send(answer.clone().map_err(anyhow::Error::msg));
            }
            now < survey.asked + FRESH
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

fn conclude(topology: &Topology, question: Question) -> Result<Arc<str>> {
    ensure!(!topology.routers.is_empty(), "no mesh interface is up");
    match question {
        Question::Mesh => render(&topology.graph()),
        Question::Trace(flows) => render(&trace::trace(topology, flows)?),
        Question::Prefer { flows, weight, .. } => {
            render(&trace::preferred(topology, flows, weight.is_none())?)
        }
    }
}
