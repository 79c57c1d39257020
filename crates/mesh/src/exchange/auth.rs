//! The mesh key: which reports to believe. `docs/reference/protocol.md` has the layouts.
//!
//! This follows Babel's scheme (RFC 8967, with the window of RFC 9467), and so needs no clocks and
//! no storage. Two things are merged to save air. A serial that starts at random is both the index
//! and the packet counter, and a challenge's nonce is the serial of the report that carries it.

use std::collections::BTreeMap;
use std::time::Duration;

use blake2::Blake2sMac;
use blake2::digest::Mac as _;
use blake2::digest::consts::U8;
use faircast_base::Key;
use faircast_common::Mac;
use faircast_common::control::{MAX_NEIGHBORS, NeighborKey};
use faircast_common::report::{Record, Records, kind};

use super::records::put;

pub const MAX_KEYS: usize = 4;
const TAG_LEN: usize = 8;
/// Serials further apart than this are of different runs of the daemon.
const RUN: u64 = 1 << 24;
/// Long enough for a link that loses most broadcasts.
const SESSION_LIFE: Duration = Duration::from_secs(120);
const CHALLENGE_LIFE: Duration = Duration::from_secs(30);
/// A challenge causes this many reports, `RETRY` apart. After that it only rides along.
const TRIES: u8 = 10;
const RETRY: Duration = Duration::from_secs(1);
/// Challenges in one report, and answers.
const PER_REPORT: usize = 16;
const MAX_OWED: usize = 4 * PER_REPORT;

/// A neighbour that has proved itself live.
struct Session {
    newest: u64,
    /// Bit n is set once `newest - n` is used up. Tallies wait in a slower queue than broadcasts.
    used: u128,
    heard: Duration,
    shared_keys: usize,
}

impl Session {
    /// Whether `serial` is new, which it then no longer is.
    fn take(&mut self, serial: u64) -> bool {
        let ahead = serial.wrapping_sub(self.newest);
        if ahead < RUN {
            (self.newest, self.used) = (serial, self.used.unbounded_shl(ahead as u32));
        }
        let bit = 1_u128.unbounded_shl(self.newest.wrapping_sub(serial) as u32);
        let new = bit & !self.used != 0;
        self.used |= bit;
        new
    }
}

fn same_run(a: u64, b: u64) -> bool {
    a.wrapping_sub(b).min(b.wrapping_sub(a)) < RUN
}

struct Challenge {
    /// No report with this serial, or a later one, existed when the challenge was made.
    first_serial: u64,
    made: Duration,
    tries: u8,
    next_try: Duration,
}

pub struct Auth {
    keys: Vec<Blake2sMac<U8>>,
    accept_unsigned: bool,
    /// Of the next report.
    serial: u64,
    sessions: BTreeMap<NeighborKey, Session>,
    challenges: BTreeMap<NeighborKey, Challenge>,
    /// The serials of challenges to answer, with the port that each came by.
    owed: Vec<(u16, u64)>,
}

fn has_room<V>(table: &BTreeMap<NeighborKey, V>, key: NeighborKey) -> bool {
    table.len() < MAX_NEIGHBORS as usize || table.contains_key(&key)
}

/// The items of `N` bytes in a report's first record of one kind.
fn items<'a, const N: usize>(records: &Records<'a>, kind: u8) -> &'a [[u8; N]] {
    let record = records.clone().find(|record| record.kind == kind);
    record.map_or(&[], |record| record.body.as_chunks().0)
}

impl Auth {
    /// `serial` must be random.
    pub fn new(serial: u64) -> Self {
        Self {
            keys: Vec::new(),
            accept_unsigned: false,
            serial,
            sessions: BTreeMap::new(),
            challenges: BTreeMap::new(),
            owed: Vec::new(),
        }
    }

    /// Sessions outlast a change of keys, so that a rotation leaves no gap.
    pub fn set_keys(&mut self, keys: &[Key], accept_unsigned: bool) {
        if keys.is_empty() {
            *self = Self::new(self.serial);
        }
        // The personalisation keeps a secret that a stream also uses from being misapplied.
        let prepare = |key: &Key| {
            Blake2sMac::new_with_salt_and_personal(Some(key.bytes()), &[], b"fcreport")
                .expect("the key and the personalisation have the lengths that BLAKE2s takes")
        };
        self.keys = keys.iter().take(MAX_KEYS).map(prepare).collect();
        self.accept_unsigned = accept_unsigned;
    }

    /// Whether only what is authenticated counts.
    pub fn is_required(&self) -> bool {
        !self.keys.is_empty() && !self.accept_unsigned
    }

    pub fn trusts(&self, neighbor: NeighborKey) -> bool {
        !self.is_required() || self.sessions.contains_key(&neighbor)
    }

    /// How many of this router's keys sealed the neighbour's last good report.
    pub fn shared_keys(&self, neighbor: NeighborKey) -> usize {
        let session = self.sessions.get(&neighbor);
        session.map_or(0, |session| session.shared_keys)
    }

    /// Whether to believe a `report`, whose `records` these are. `own` is the port that it came by.
    pub fn admit(
        &mut self,
        now: Duration,
        own: Mac,
        from: NeighborKey,
        report: &[u8],
        records: &Records,
    ) -> bool {
        let fresh = self.verify(report, records).is_some_and(|(serial, keys)| {
            let fresh = self.is_fresh(now, from, serial, records);
            let session = self.sessions.get_mut(&from);
            let replayed = match session {
                Some(session) if fresh => {
                    (session.heard, session.shared_keys) = (now, keys);
                    false
                }
                session => session.is_some_and(|session| same_run(serial, session.newest)),
            };
            // Two strangers must each answer the other before either is believed.
            if !replayed && items(records, kind::CHALLENGE).contains(&own) {
                self.owe(from.port, serial);
            }
            fresh
        });
        fresh || !self.is_required()
    }

    /// The report's serial, and how many keys vouch for it, if any does.
    fn verify(&self, report: &[u8], records: &Records) -> Option<(u64, usize)> {
        let Record { kind, body } = records.clone().last()?;
        let (serial, tags) = body.split_first_chunk().filter(|_| kind == kind::SEAL)?;
        let sealed = &report[..report.len() - tags.len()];
        let vouches = |key: &&Blake2sMac<U8>| {
            let mac = (*key).clone().chain_update(sealed);
            let mut tags = tags.chunks_exact(TAG_LEN).take(MAX_KEYS);
            tags.any(|tag| mac.clone().verify_slice(tag).is_ok())
        };
        let keys = self.keys.iter().filter(vouches).count();
        (keys > 0).then_some((u64::from_be_bytes(*serial), keys))
    }

    fn is_fresh(
        &mut self,
        now: Duration,
        from: NeighborKey,
        serial: u64,
        records: &Records,
    ) -> bool {
        let answered = self.challenges.get(&from).is_some_and(|challenge| {
            let since = |serial: u64| serial.wrapping_sub(challenge.first_serial);
            let mut answers = items(records, kind::ANSWER).iter();
            answers.any(|answer| since(u64::from_be_bytes(*answer)) < since(self.serial))
        });
        if answered {
            self.challenges.remove(&from);
        }
        if let Some(session) = self.sessions.get_mut(&from)
            && same_run(serial, session.newest)
        {
            return session.take(serial);
        }
        if answered && has_room(&self.sessions, from) {
            let session = Session {
                newest: serial,
                used: u128::MAX,
                heard: now,
                shared_keys: 0,
            };
            self.sessions.insert(from, session);
            return true;
        }
        // A session stays meanwhile: this may be a recording of an earlier run.
        if has_room(&self.challenges, from) {
            self.challenges.entry(from).or_insert(Challenge {
                first_serial: self.serial,
                made: now,
                tries: 0,
                next_try: now,
            });
        }
        false
    }

    fn owe(&mut self, port: u16, serial: u64) {
        let same = |owed: &&mut (u16, u64)| owed.0 == port && same_run(owed.1, serial);
        if let Some((_, owed)) = self.owed.iter_mut().find(same) {
            // The later one answers for both.
            if serial.wrapping_sub(*owed) < RUN {
                *owed = serial;
            }
        } else if self.owed.len() < MAX_OWED {
            self.owed.push((port, serial));
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.sessions.retain(|_, s| now < s.heard + SESSION_LIFE);
        self.challenges.retain(|_, c| now < c.made + CHALLENGE_LIFE);
    }

    /// For a port that has gone down, and can ask and answer nothing.
    pub fn forget_port(&mut self, slot: u8) {
        self.challenges.retain(|key, _| key.port != u16::from(slot));
        self.owed.retain(|(port, _)| *port != u16::from(slot));
    }

    /// Whether a challenge or an answer is worth a report of its own.
    pub fn has_news(&self, now: Duration) -> bool {
        let due = |challenge: &Challenge| challenge.tries < TRIES && challenge.next_try <= now;
        !self.owed.is_empty() || self.challenges.values().any(due)
    }

    /// Adds challenges and answers to a broadcast that is leaving by `slot`.
    pub fn tell(&mut self, now: Duration, slot: u8, report: &mut Vec<u8>) {
        let here = self.challenges.iter_mut();
        let mut here = Vec::from_iter(here.filter(|(key, _)| key.port == u16::from(slot)));
        here.sort_by_key(|(_, challenge)| challenge.next_try);
        let mut challenged = Vec::new();
        for (key, challenge) in here.into_iter().take(PER_REPORT) {
            challenge.tries = challenge.tries.saturating_add(1);
            challenge.next_try = now + RETRY;
            challenged.extend(key.mac);
        }
        let owed = self
            .owed
            .extract_if(.., |(port, _)| *port == u16::from(slot));
        let answers = owed.take(PER_REPORT).flat_map(|(_, s)| s.to_be_bytes());
        for (kind, body) in [
            (kind::CHALLENGE, challenged),
            (kind::ANSWER, answers.collect()),
        ] {
            if !body.is_empty() {
                put(report, kind, &body);
            }
        }
    }

    /// Ends a finished report with its seal, if there is a key.
    pub fn seal(&mut self, report: &mut Vec<u8>) {
        if self.keys.is_empty() {
            return;
        }
        let serial = self.serial.to_be_bytes();
        self.serial = self.serial.wrapping_add(1);
        report.extend([kind::SEAL, (serial.len() + TAG_LEN * self.keys.len()) as u8]);
        report.extend(serial);
        let sealed = report.len();
        for key in &self.keys {
            let tag = key.clone().chain_update(&report[..sealed]).finalize();
            report.extend(tag.into_bytes());
        }
    }
}
