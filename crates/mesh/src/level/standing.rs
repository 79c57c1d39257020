//! How each group nearby is doing, on average over its members.
//!
//! Whether one group should yield to another turns on their means: a single member in a bad spot
//! says little about either. So routers pass around a sample of each group's members with their
//! losses. All keep the members with the lowest tags, which makes them agree on the sample, lets a
//! member be heard by any number of paths, and fixes a record's size however large the group is.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::{Buf, BufMut};
use faircast_common::Mac;
use faircast_common::share::Share;
use faircast_common::tuple::mix;

use crate::records::{rate_from_byte, rate_to_byte, short_mac};

/// Members in a group's sample.
const SAMPLE: usize = 8;
const MAX_GROUPS: usize = 64;
/// The heaviest groups are told of.
const MAX_TOLD: usize = 4;
/// How far a member is heard, and for how long.
const REACH: u8 = 7;
const LIFE: Duration = Duration::from_secs(30);
/// Nothing is said while no member loses this much.
const TROUBLE: f32 = 0.08;
/// Standings get a report of their own at this beat, or after `GAP` when a mean moves by `NEWS`.
/// They ride in any other report after `RIDE`.
const BEAT: Duration = Duration::from_secs(5);
const GAP: Duration = Duration::from_secs(1);
const NEWS: f32 = 0.05;
const RIDE: Duration = Duration::from_secs(2);

/// What one member has said.
#[derive(Clone, Copy, Debug)]
struct Voice {
    loss: f32,
    born: Duration,
    hops_left: u8,
}

#[derive(Clone, Debug, Default)]
struct Group {
    rate: f32,
    voices: BTreeMap<u16, Voice>,
    /// The mean when this router last told of it.
    told: Option<f32>,
}

/// A group's mean loss, leaving out what FairCast took, and its source's bytes a second.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub subject: u32,
    pub rate: f32,
    pub loss: f32,
}

#[derive(Default)]
pub struct Standings {
    groups: BTreeMap<u32, Group>,
    told: Duration,
}

impl Group {
    fn mean(&self) -> f32 {
        self.voices.values().map(|voice| voice.loss).sum::<f32>() / self.voices.len() as f32
    }
}

impl Standings {
    fn note(&mut self, subject: u32, rate: f32, tag: u16, voice: Voice) {
        if self.groups.len() >= MAX_GROUPS && !self.groups.contains_key(&subject) {
            return;
        }
        let group = self.groups.entry(subject).or_default();
        if group
            .voices
            .get(&tag)
            .is_none_or(|old| old.born < voice.born)
        {
            group.rate = rate;
            group.voices.insert(tag, voice);
        }
        if group.voices.len() > SAMPLE {
            group.voices.pop_last();
        }
    }

    /// Adds this router's own voice, as a member.
    pub fn speak(&mut self, now: Duration, mac: Mac, own: Standing) {
        // Each group gets a sample of its own.
        let tag = mix(own.subject.into(), short_mac(mac).into()) as u16;
        let voice = Voice {
            loss: own.loss,
            born: now,
            hops_left: REACH,
        };
        self.note(own.subject, own.rate, tag, voice);
    }

    pub fn hear(&mut self, now: Duration, mut body: &[u8]) {
        let (Ok(subject), Ok(rate)) = (body.try_get_u32(), body.try_get_u8()) else {
            return;
        };
        for &[high, low, loss, travel] in body.as_chunks().0.iter().take(SAMPLE) {
            let age = Duration::from_secs((travel & 0x1f).into());
            if let Some(hops_left) = (travel >> 5).checked_sub(1) {
                let voice = Voice {
                    loss: Share::from_byte(loss).to_f32(),
                    born: now.saturating_sub(age),
                    hops_left,
                };
                self.note(
                    subject,
                    rate_from_byte(rate),
                    u16::from_be_bytes([high, low]),
                    voice,
                );
            }
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.groups.retain(|_, group| {
            group.voices.retain(|_, voice| now < voice.born + LIFE);
            !group.voices.is_empty()
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = Standing> {
        self.groups.iter().map(|(&subject, group)| Standing {
            subject,
            rate: group.rate,
            loss: group.mean(),
        })
    }

    pub fn loss(&self, subject: u32) -> Option<f32> {
        self.groups.get(&subject).map(Group::mean)
    }

    /// The least mean loss of the groups besides `subject` that offer more than `rate`.
    pub fn best_rival(&self, subject: u32, rate: f32) -> Option<f32> {
        let rivals = self
            .iter()
            .filter(|s| s.subject != subject && s.rate > rate);
        rivals.map(|rival| rival.loss).reduce(f32::min)
    }

    fn is_troubled(&self) -> bool {
        let mut voices = self.groups.values().flat_map(|group| group.voices.values());
        voices.any(|voice| voice.loss > TROUBLE)
    }

    pub fn has_news(&self, now: Duration) -> bool {
        let moved = |group: &Group| {
            group
                .told
                .is_none_or(|told| (group.mean() - told).abs() > NEWS)
        };
        let wait = if self.groups.values().any(moved) {
            GAP
        } else {
            BEAT
        };
        self.is_troubled() && now > self.told + wait
    }

    /// The bodies of the records for a report that is going out now.
    pub fn tell(&mut self, now: Duration) -> Vec<Vec<u8>> {
        if !self.is_troubled() || now < self.told + RIDE && !self.has_news(now) {
            return Vec::new();
        }
        self.told = now;
        let mut groups: Vec<_> = self.groups.iter_mut().collect();
        groups.sort_by(|a, b| b.1.rate.total_cmp(&a.1.rate));
        let mut bodies = Vec::new();
        for (&subject, group) in groups {
            group.told = Some(group.mean());
            let mut body = Vec::new();
            body.put_u32(subject);
            body.put_u8(rate_to_byte(group.rate));
            for (&tag, voice) in group.voices.iter().filter(|(_, voice)| voice.hops_left > 0) {
                // Rounded up, so that a voice that goes round in a loop grows no younger.
                let age = (now.saturating_sub(voice.born).as_secs() + 1).min(0x1f) as u8;
                body.put_u16(tag);
                body.put_u8(Share::from_f32(voice.loss).to_byte());
                body.put_u8(voice.hops_left << 5 | age);
            }
            bodies.push(body);
        }
        bodies.truncate(MAX_TOLD);
        bodies
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::from_secs(100);

    fn member(number: u8, loss: f32) -> Standings {
        let mut standings = Standings::default();
        let own = Standing {
            subject: 0x0102_0304,
            rate: 4096.0,
            loss,
        };
        standings.speak(NOW, [2, 0, 0, 0, 0, number], own);
        standings
    }

    fn pass(now: Duration, from: &mut Standings, to: &mut Standings) {
        from.tell(now).iter().for_each(|body| to.hear(now, body));
    }

    #[test]
    fn layout_is_as_documented() {
        let mut standings = Standings::default();
        standings.hear(NOW, &[1, 2, 3, 4, 96, 0xab, 0xcd, 51, 3 << 5 | 4]);
        let passed_on = [1, 2, 3, 4, 96, 0xab, 0xcd, 51, 2 << 5 | 5];
        assert_eq!(standings.tell(NOW), [passed_on]);
        let heard = standings.iter().next().unwrap();
        assert_eq!((heard.rate, (heard.loss * 100.0).round()), (4096.0, 20.0));
    }

    #[test]
    fn a_record_does_not_grow_with_the_group_and_any_order_gives_one_sample() {
        let [mut forwards, mut backwards] = [(); 2].map(|()| Standings::default());
        let loss = |number| 0.1 + f32::from(number) / 250.0;
        for number in 0..200 {
            pass(NOW, &mut member(number, loss(number)), &mut forwards);
            pass(
                NOW,
                &mut member(199 - number, loss(199 - number)),
                &mut backwards,
            );
        }
        let told = forwards.tell(NOW);
        assert_eq!(told, backwards.tell(NOW));
        assert_eq!(told.concat().len(), 5 + 4 * SAMPLE);
    }

    #[test]
    fn a_healthy_member_speaks_only_once_another_suffers() {
        let (mut healthy, mut suffering) = (member(1, 0.0), member(2, 0.6));
        assert!(!healthy.has_news(NOW) && healthy.tell(NOW).is_empty());
        pass(NOW, &mut suffering, &mut healthy);
        pass(NOW, &mut healthy, &mut suffering);
        let mean = suffering.loss(0x0102_0304).unwrap();
        assert!((mean - 0.3).abs() < 0.01, "{mean}");
    }

    #[test]
    fn a_voice_goes_only_so_far_and_dies_even_in_a_loop() {
        let mut line: Vec<_> = (0..10).map(|_| Standings::default()).collect();
        line[0] = member(1, 0.5);
        let knowing = |line: &[Standings]| line.iter().filter(|s| s.iter().count() > 0).count();
        let mut most = 0;
        for second in 0..=LIFE.as_secs() {
            let now = NOW + Duration::from_secs(second);
            for node in 0..line.len() {
                line[node].expire(now);
                for body in line[node].tell(now) {
                    line[node.saturating_sub(1)].hear(now, &body);
                    line[(node + 1).min(9)].hear(now, &body);
                }
            }
            most = most.max(knowing(&line));
        }
        assert_eq!((most, knowing(&line)), (1 + usize::from(REACH), 0));
    }
}
