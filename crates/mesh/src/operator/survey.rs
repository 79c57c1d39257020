//! Asks every router in the mesh one question, and brings the replies back.
//!
//! The question is flooded, and each router takes the neighbour that it first came from as its
//! parent. Replies climb that tree in parts, each hop repeating a part until it has a receipt. No
//! route is needed, and nothing is sent while nobody asks.
//!
//! A neighbour that has not proved a key is sent at most three times the bytes that it has sent, as
//! in QUIC (RFC 9000, section 8). So questions and receipts carry padding, which pays for replies.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Buf;
use faircast_base::TokenBucket;
use faircast_common::control::NeighborKey;
use faircast_common::report::kind;
use fastrand::Rng;

use super::budget::Budget;
use crate::mail::{self, Delivery, Message};

/// How long replies are waited for, and passed on.
pub const PATIENCE: Duration = Duration::from_millis(2700);
/// The longest reply, in bytes. Two more go before it, for the [`Budget`].
pub const MAX_REPLY: usize = 4 * PART - 2;
/// Bytes of a reply in one record.
const PART: usize = 240;
/// Parts kept for one question: those of 256 routers that each say the most.
const MAX_PARTS: usize = 1024;
const MAX_HOPS: u8 = 64;
/// A question is remembered for longer than any copy can be under way.
const MEMORY: Duration = Duration::from_secs(15);
/// Neighbours that heard one question, and cannot hear each other, must not pass it on together.
const SPREAD: Duration = Duration::from_millis(15);
/// Some round trips of a busy hop. Each repeat waits a quarter longer.
const RETRY: Duration = Duration::from_millis(40);
/// Sendings of a question while a neighbour has not shown that it has it. An old one never does.
const FLOODS: u32 = 6;
/// So few neighbours are each asked again in a frame of their own, which a radio repeats.
const FEW: usize = 3;
/// Messages of parts that are sent without waiting for a receipt.
const WINDOW: usize = 4;
const AMPLIFICATION: usize = 3;
/// Bytes of IP, UDP and report header that go with every message.
const ENVELOPE: usize = 40;
/// Bytes to which a question and a receipt are padded: enough to buy a part, and two full messages.
const QUESTION_LEN: usize = 250;
const RECEIPT_LEN: usize = 800;
/// Credit that is kept for asking for more, in bytes: eight messages with no part in them.
const RESERVE: usize = 8 * (ENVELOPE + 6);

type Records = Vec<(u8, Vec<u8>)>;
/// The number that a router drew at its start, and the part's place in its reply.
type PartId = (u32, u8);

fn weight(records: &Records) -> usize {
    ENVELOPE + mail::size(records)
}

fn pad(records: &mut Records, len: usize) {
    while let Some(missing) = len.checked_sub(weight(records) + 2) {
        records.push((kind::PADDING, vec![0; missing.min(255)]));
    }
}

fn message(to: NeighborKey, records: Records) -> Message {
    Message {
        slot: to.port as u8,
        to: Some(to.mac),
        records,
    }
}

/// The way back to the asker.
struct Parent {
    key: NeighborKey,
    /// Bytes that it may be sent.
    credit: usize,
    /// The parts that it has not given a receipt for, and whether each is under way.
    owed: BTreeMap<PartId, bool>,
    due: Option<Duration>,
    /// When what is under way counts as lost, and how long the next try gets.
    lost: Duration,
    retry: Duration,
}

/// Who has put a question to this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Own,
    /// Any neighbour, who may have had it from a stranger.
    Question,
    /// A neighbour, by a way on which no router has sealed what it could not vouch for.
    Command,
}

struct Question {
    /// [`kind::QUESTION`] or [`kind::COMMAND`].
    kind: u8,
    hops_left: u8,
    text: Vec<u8>,
}

struct Survey {
    began: Duration,
    question: Question,
    answered: bool,
    /// `None` at the asker.
    parent: Option<Parent>,
    /// The neighbours that are known to have the question.
    reached: BTreeSet<NeighborKey>,
    floods: u32,
    next_flood: Option<Duration>,
    /// With how many parts their reply has.
    parts: BTreeMap<PartId, (u8, Vec<u8>)>,
}

impl Survey {
    fn new(now: Duration, question: Question, flood: Duration, parent: Option<Parent>) -> Self {
        Self {
            began: now,
            next_flood: (question.hops_left > 0).then_some(flood),
            question,
            answered: false,
            parent,
            reached: BTreeSet::new(),
            floods: 0,
            parts: BTreeMap::new(),
        }
    }

    fn is_open(&self, now: Duration) -> bool {
        now < self.began + PATIENCE
    }

    fn keep(&mut self, now: Duration, id: PartId, count: u8, bytes: &[u8]) {
        if self.parts.len() < MAX_PARTS && !self.parts.contains_key(&id) {
            self.parts.insert(id, (count, bytes.to_vec()));
            if let Some(parent) = &mut self.parent {
                parent.owed.insert(id, false);
                // A moment's wait lets the parts of several children share a message.
                let soon = now + SPREAD / 3;
                parent.due = Some(parent.due.map_or(soon, |due| due.min(soon)));
            }
        }
    }

    fn flood(&mut self, now: Duration, id: u32, neighbors: &[NeighborKey]) -> Vec<Message> {
        let missing = Vec::from_iter(neighbors.iter().filter(|n| !self.reached.contains(n)));
        let question = &self.question;
        let body = [
            &id.to_be_bytes()[..],
            &[question.hops_left - 1],
            &question.text,
        ]
        .concat();
        let mut records = vec![(question.kind, body)];
        pad(&mut records, QUESTION_LEN);
        self.floods += 1;
        let again = !missing.is_empty() && self.floods < FLOODS;
        self.next_flood = again.then_some(now + RETRY * self.floods);
        if self.floods > 1 && missing.len() <= FEW {
            return Vec::from_iter(missing.iter().map(|&&to| message(to, records.clone())));
        }
        let slots = BTreeSet::from_iter(missing.iter().map(|key| key.port as u8));
        Vec::from_iter(slots.into_iter().map(|slot| Message {
            slot,
            to: None,
            records: records.clone(),
        }))
    }

    fn climb(&mut self, now: Duration, id: u32) -> Vec<Message> {
        let is_due = |parent: &&mut Parent| parent.due.is_some_and(|due| due <= now);
        let Some(parent) = self.parent.as_mut().filter(is_due) else {
            return Vec::new();
        };
        let timed_out = now >= parent.lost;
        if timed_out {
            parent.owed.values_mut().for_each(|sent| *sent = false);
        }
        let under_way = parent.owed.values().filter(|sent| **sent).count();
        let room = WINDOW.saturating_sub(under_way.div_ceil(mail::ROOM / PART));
        let mut waiting = parent
            .owed
            .iter_mut()
            .filter(|(_, sent)| !**sent)
            .peekable();
        let mut messages = Vec::new();
        while messages.len() < room && waiting.peek().is_some() {
            let most = (parent.credit.saturating_sub(RESERVE)).min(ENVELOPE + mail::ROOM);
            let mut records = Records::new();
            while let Some(&(&(origin, index), _)) = waiting.peek() {
                let (count, bytes) = &self.parts[&(origin, index)];
                let head = [id, origin].map(u32::to_be_bytes);
                let body = [head.as_flattened(), &[index << 4 | count], bytes].concat();
                if weight(&records) + 2 + body.len() > most {
                    break;
                }
                records.push((kind::REPLY, body));
                waiting
                    .next()
                    .into_iter()
                    .for_each(|(_, sent)| *sent = true);
            }
            if records.is_empty() {
                // With nothing under way no receipt will come, unless one is asked for.
                if !timed_out || !messages.is_empty() {
                    break;
                }
                records.push((kind::REPLY, id.to_be_bytes().to_vec()));
            }
            let Some(left) = parent.credit.checked_sub(weight(&records)) else {
                break;
            };
            parent.credit = left;
            messages.push(message(parent.key, records));
        }
        if timed_out {
            parent.lost = now + parent.retry;
            parent.retry += parent.retry / 4;
        }
        parent.due = (!parent.owed.is_empty()).then_some(parent.lost);
        messages
    }
}

/// One router's part in all surveys. Questions and replies are bytes that it does not read.
pub struct Surveys {
    rng: Rng,
    origin: u32,
    surveys: BTreeMap<u32, Survey>,
    receipts: Vec<Message>,
    /// Questions that it starts: a burst, and then one a second. It takes up twice as many.
    own: TokenBucket<8, 8000>,
    others: TokenBucket<16, 8000>,
    pub budget: Budget,
    /// This router seals its reports, but believes unsealed ones too. So it passes no command on.
    pub seals_for_strangers: bool,
}

impl Surveys {
    /// `seed` must differ between routers, and between runs of one.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            origin: rng.u32(..),
            rng,
            surveys: BTreeMap::new(),
            receipts: Vec::new(),
            own: TokenBucket::default(),
            others: TokenBucket::default(),
            budget: Budget::default(),
            seals_for_strangers: false,
        }
    }

    /// Starts a survey, which this router answers too. `None` if it has asked too often.
    pub fn ask(&mut self, now: Duration, question: Vec<u8>) -> Option<u32> {
        self.start(now, kind::QUESTION, question)
    }

    /// The same, for a question that others should take as a [`Source::Command`].
    pub fn command(&mut self, now: Duration, question: Vec<u8>) -> Option<u32> {
        self.start(now, kind::COMMAND, question)
    }

    fn start(&mut self, now: Duration, kind: u8, text: Vec<u8>) -> Option<u32> {
        self.own.take(now, 1).then(|| {
            let id = self.rng.u32(..);
            let question = Question {
                kind,
                hops_left: MAX_HOPS,
                text,
            };
            let survey = Survey::new(now, question, now, None);
            self.surveys.insert(id, survey);
            id
        })
    }

    pub fn hear(&mut self, now: Duration, mail: &Delivery) {
        // A message is about one survey, which its first record names.
        let Some((first, body)) = mail.records.first() else {
            return;
        };
        let Some((id, rest)) = body.split_first_chunk() else {
            return;
        };
        let (id, from) = (u32::from_be_bytes(*id), mail.from);
        if let (kind::QUESTION | kind::COMMAND, [hops, text @ ..]) = (*first, rest)
            && !self.surveys.contains_key(&id)
            && self.others.take(now, 1)
        {
            let parent = Parent {
                key: from,
                credit: 0,
                owed: BTreeMap::new(),
                due: None,
                lost: now,
                retry: RETRY,
            };
            let ends_here = *first == kind::COMMAND && self.seals_for_strangers;
            let question = Question {
                kind: *first,
                hops_left: if ends_here { 0 } else { MAX_HOPS.min(*hops) },
                text: text.to_vec(),
            };
            let flood = now + SPREAD.mul_f32(self.rng.f32());
            (self.surveys).insert(id, Survey::new(now, question, flood, Some(parent)));
            self.budget.share(now);
        }
        let Some(survey) = self.surveys.get_mut(&id).filter(|s| s.is_open(now)) else {
            return;
        };
        let mut earned = AMPLIFICATION * weight(&mail.records);
        if !survey.reached.insert(from) && matches!(*first, kind::QUESTION | kind::COMMAND) {
            // The neighbour has not heard this router pass the question on, and would go on asking.
            let receipt = vec![(kind::RECEIPT, id.to_be_bytes().to_vec())];
            earned -= weight(&receipt);
            self.receipts.push(message(from, receipt));
        }
        if let Some(parent) = survey.parent.as_mut().filter(|parent| parent.key == from) {
            parent.credit = match mail.authenticated {
                true => usize::MAX,
                false => parent.credit.saturating_add(earned),
            };
            if *first == kind::RECEIPT {
                for &[a, b, c, d, index] in rest.as_chunks().0 {
                    parent
                        .owed
                        .remove(&(u32::from_be_bytes([a, b, c, d]), index));
                }
                let is_idle = parent.owed.values().all(|sent| !sent);
                parent.lost = if is_idle { now } else { now + RETRY };
                (parent.due, parent.retry) = (Some(now), RETRY);
            }
        } else if *first == kind::REPLY {
            let mut receipt = id.to_be_bytes().to_vec();
            let parts = mail.records.iter().filter(|(kind, _)| *kind == kind::REPLY);
            for (_, body) in parts {
                let mut body = body.strip_prefix(&id.to_be_bytes()).unwrap_or_default();
                if let (Ok(origin), Ok(place)) = (body.try_get_u32(), body.try_get_u8())
                    && body.len() <= PART
                    && receipt.len() + 5 <= 255
                {
                    survey.keep(now, (origin, place >> 4), place & 0x0f, body);
                    receipt.extend(origin.to_be_bytes().into_iter().chain([place >> 4]));
                }
            }
            // An empty reply asks for credit, whatever this end knows of the other's keys.
            let pays = !mail.authenticated || rest.is_empty();
            let mut records = vec![(kind::RECEIPT, receipt)];
            pad(&mut records, usize::from(pays) * earned.min(RECEIPT_LEN));
            self.receipts.push(message(from, records));
        }
    }

    /// A survey that awaits this router's reply, its question, and who has put it.
    pub fn unanswered(&self) -> Option<(u32, &[u8], Source)> {
        let (&id, survey) = self.surveys.iter().find(|(_, survey)| !survey.answered)?;
        let source = match (&survey.parent, survey.question.kind) {
            (None, _) => Source::Own,
            (_, kind::COMMAND) => Source::Command,
            _ => Source::Question,
        };
        Some((id, &survey.question.text, source))
    }

    /// No more than [`MAX_REPLY`] bytes count.
    pub fn answer(&mut self, now: Duration, id: u32, reply: &[u8]) {
        if let Some(survey) = self.surveys.get_mut(&id) {
            survey.answered = true;
            let reply = [&self.budget.tell(), &reply[..reply.len().min(MAX_REPLY)]].concat();
            let parts = reply.chunks(PART);
            let count = parts.len() as u8;
            for (part, index) in parts.zip(0..) {
                survey.keep(now, (self.origin, index), count, part);
            }
        }
    }

    /// When [`Self::poll`] next has work, apart from the receipts for what was just heard.
    pub fn deadline(&self) -> Option<Duration> {
        let due = |s: &Survey| {
            [
                s.next_flood,
                s.parent.as_ref().and_then(|parent| parent.due),
            ]
        };
        self.surveys.values().flat_map(due).flatten().min()
    }

    /// The messages to send now. Call it after [`Self::hear`] too.
    pub fn poll(
        &mut self,
        now: Duration,
        neighbors: impl Fn() -> Vec<NeighborKey>,
    ) -> Vec<Message> {
        let mut messages = std::mem::take(&mut self.receipts);
        self.surveys.retain(|_, survey| now < survey.began + MEMORY);
        for (&id, survey) in &mut self.surveys {
            if !survey.is_open(now) {
                survey.next_flood = None;
                if survey.parent.take().is_some() {
                    survey.parts.clear();
                }
            }
            if survey.next_flood.is_some_and(|due| due <= now) {
                messages.extend(survey.flood(now, id, &neighbors()));
            }
            messages.extend(survey.climb(now, id));
        }
        self.budget.spend(&messages);
        messages
    }

    /// The whole replies so far to a question of this router's, its own first.
    pub fn replies(&self, id: u32) -> Vec<Vec<u8>> {
        let whole = self.whole(id).into_iter();
        Vec::from_iter(whole.filter_map(|it| Some(it.get(2..)?.to_vec())))
    }

    /// Sets a survey that has ended against the [`Budget`].
    pub fn charge(&mut self, now: Duration, id: u32) {
        let whole = self.whole(id);
        let told = whole.iter().filter_map(|it| it.first_chunk().copied());
        self.budget.charge(now, told);
    }

    fn whole(&self, id: u32) -> Vec<Vec<u8>> {
        let Some(Survey { parts, .. }) = self.surveys.get(&id) else {
            return Vec::new();
        };
        let mut firsts = Vec::from_iter(parts.iter().filter(|((_, index), _)| *index == 0));
        firsts.sort_by_key(|((origin, _), _)| *origin != self.origin);
        let whole = |(&(origin, _), &(count, _)): (&PartId, &(u8, Vec<u8>))| {
            let each = (0..count).map(|index| Some(&parts.get(&(origin, index))?.1[..]));
            Some(each.collect::<Option<Vec<_>>>()?.concat())
        };
        firsts.into_iter().filter_map(whole).collect()
    }
}
