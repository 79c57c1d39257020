//! When the groups' samples are passed on, and how far.

use std::time::Duration;

use faircast_common::Mac;
use faircast_common::tuple::mix;

use super::{Group, GroupLosses, Member, SAMPLE};
use crate::exchange::records::{GroupLoss, MemberLoss, short_mac};

/// The heaviest groups are told of.
const MAX_TOLD: usize = 4;
/// Hops that a member's loss travels.
const REACH: u8 = 7;
/// Nothing is said while no member loses this much.
const TROUBLE: f32 = 0.08;
/// The samples get a report of their own at this beat, or after `GAP` when a mean moves by `NEWS`.
/// They ride in any other report after `RIDE`.
const BEAT: Duration = Duration::from_secs(5);
const GAP: Duration = Duration::from_secs(1);
const NEWS: f32 = 0.05;
const RIDE: Duration = Duration::from_secs(2);

impl GroupLosses {
    /// Adds this router's own loss, as a member.
    pub fn add_own(&mut self, now: Duration, mac: Mac, subject: u32, rate: f32, loss: f32) {
        // Each group gets a sample of its own.
        let tag = mix(subject.into(), short_mac(mac).into()) as u16;
        let member = Member {
            loss,
            measured: now,
            hops_left: REACH,
        };
        self.note(subject, rate, tag, member);
    }

    pub fn hear(&mut self, now: Duration, body: &[u8]) {
        let Some(record) = GroupLoss::decode(body) else {
            return;
        };
        for heard in record.members.iter().take(SAMPLE) {
            if let Some(hops_left) = heard.hops_left.checked_sub(1) {
                let member = Member {
                    loss: heard.loss,
                    measured: now.saturating_sub(Duration::from_secs(heard.age)),
                    hops_left,
                };
                self.note(record.subject, record.rate, heard.tag, member);
            }
        }
    }

    fn is_troubled(&self) -> bool {
        let mut members = self.groups.values().flat_map(|g| g.members.values());
        members.any(|member| member.loss > TROUBLE)
    }

    pub fn has_news(&self, now: Duration) -> bool {
        let moved = |g: &Group| g.told.is_none_or(|told| (g.mean() - told).abs() > NEWS);
        let news = self.groups.values().any(moved);
        self.is_troubled() && now > self.told + if news { GAP } else { BEAT }
    }

    /// The bodies of the records for a report that is going out now.
    pub fn tell(&mut self, now: Duration) -> Vec<Vec<u8>> {
        if !self.is_troubled() || now < self.told + RIDE && !self.has_news(now) {
            return Vec::new();
        }
        self.told = now;
        let pass_on = |(&tag, member): (&u16, &Member)| {
            (member.hops_left > 0).then_some(MemberLoss {
                tag,
                loss: member.loss,
                hops_left: member.hops_left,
                // Rounded up, so that one that goes round in a loop grows no younger.
                age: now.saturating_sub(member.measured).as_secs() + 1,
            })
        };
        let mut records = Vec::from_iter(self.groups.iter_mut().map(|(&subject, group)| {
            group.told = Some(group.mean());
            GroupLoss {
                subject,
                rate: group.rate,
                members: group.members.iter().filter_map(pass_on).collect(),
            }
        }));
        records.sort_by(|a, b| b.rate.total_cmp(&a.rate));
        Vec::from_iter(records.iter().take(MAX_TOLD).map(GroupLoss::encode))
    }
}

#[cfg(test)]
mod tests {
    use super::super::LIFE;
    use super::*;

    const NOW: Duration = Duration::from_secs(100);

    fn member(number: u8, loss: f32) -> GroupLosses {
        let mut groups = GroupLosses::default();
        groups.add_own(NOW, [2, 0, 0, 0, 0, number], 0x0102_0304, 4096.0, loss);
        groups
    }

    fn pass(now: Duration, from: &mut GroupLosses, to: &mut GroupLosses) {
        from.tell(now).iter().for_each(|body| to.hear(now, body));
    }

    #[test]
    fn layout_is_as_documented() {
        let mut groups = GroupLosses::default();
        groups.hear(NOW, &[1, 2, 3, 4, 96, 0xab, 0xcd, 51, 3 << 5 | 4]);
        let passed_on = [1, 2, 3, 4, 96, 0xab, 0xcd, 51, 2 << 5 | 5];
        assert_eq!(groups.tell(NOW), [passed_on]);
        let heard = &groups.groups[&0x0102_0304];
        assert_eq!((heard.rate, (heard.mean() * 100.0).round()), (4096.0, 20.0));
    }

    #[test]
    fn a_record_does_not_grow_with_the_group_and_any_order_gives_one_sample() {
        let [mut forwards, mut backwards] = [(); 2].map(|()| GroupLosses::default());
        let loss = |number| 0.1 + f32::from(number) / 250.0;
        for number in 0..200 {
            pass(NOW, &mut member(number, loss(number)), &mut forwards);
            let number = 199 - number;
            pass(NOW, &mut member(number, loss(number)), &mut backwards);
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
    fn a_members_loss_goes_only_so_far_and_dies_even_in_a_loop() {
        let mut line: Vec<_> = (0..10).map(|_| GroupLosses::default()).collect();
        line[0] = member(1, 0.5);
        let knowing = |line: &[GroupLosses]| line.iter().filter(|s| !s.groups.is_empty()).count();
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
