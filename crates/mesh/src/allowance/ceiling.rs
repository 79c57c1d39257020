//! The rate that is left to flows with congestion control. All that go from one host to another share
//! it, so opening more connections gains nothing.

use faircast_common::flow::Flow;

use super::{Demands, Departure, STREAM_WEIGHT};
use crate::exchange::records::{Cause, Complaint, Request};
use crate::measure::{LOUDEST_CALL, Meter};
use crate::units::Rate;

/// A few full packets a second are never taken away.
const LEAST: Rate = Rate(4000.0);
/// A camera that is held below its pace falls ever further behind, and shows nothing. But a download may
/// look like one, so from this level it is held if it takes far more air than the subject (`n-mixed`).
const LEAST_FOR_A_CAMERA: f32 = 0.4;
/// It may take so many times the air of another camera over TCP, whose rate wanders (`n-rtsp`).
const SLACK: f32 = 1.5;
/// A download with less air than the subject gives up so many times the level, up to so much: it loses
/// rate where a stream would lose its picture (`n-mixed`). It has that back sooner than others are lent
/// more, in case it was slow only by chance (`n-downloads`).
const READINESS: f32 = 3.0;
const MOST_BELOW_ITS_SHARE: f32 = 0.33;
/// The part of a group's rate that a download starts from. The group crosses the same air once for each
/// branch, and a frame that it gives up is lost to all its members (`n-briefing`).
const BESIDE_COPIES: f32 = 0.33;

/// The two ends of a flow, and its class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hosts([[u32; 4]; 2], u8, u16);

impl Hosts {
    pub fn of(demands: &Demands, flow: &Flow) -> Self {
        let weight = demands.policy.terms(flow).weight;
        Self([flow.tuple.src, flow.tuple.dst], flow.tx.port, weight)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Ceiling {
    pub rate: Rate,
    pub set_by: Complaint,
    /// The service that it is for, and does not hold.
    pub spared: Option<u16>,
}

impl Demands<'_> {
    /// For the hosts whose flows together are `flow`, and would take `unheld` if they were left alone.
    /// The first ceiling is set by others. The second is set for one of their own services, and
    /// leaves half to the rest.
    pub(crate) fn ceilings(&self, flow: &Departure, unheld: Rate) -> [Option<Ceiling>; 2] {
        let hosts = |meter: &Meter| Hosts::of(self, &meter.entry);
        let mut lowest = [None::<Ceiling>; 2];
        for set_by in self.at(flow.meter.slot()) {
            let subject = self.subjects.get(&set_by.subject);
            let own =
                subject.filter(|it| set_by.cause == Cause::Share && hosts(it) == hosts(flow.meter));
            let spared = own.map(|it| it.entry.tuple.service());
            let Some(rate) = self.left_by(set_by, flow, unheld, spared.is_some()) else {
                continue;
            };
            let lowest = &mut lowest[usize::from(spared.is_some())];
            if lowest.is_none_or(|it| rate < it.rate) {
                *lowest = Some(Ceiling {
                    rate,
                    set_by: *set_by,
                    spared,
                });
            }
        }
        lowest
    }

    fn left_by(
        &self,
        complaint: &Complaint,
        flow: &Departure,
        unheld: Rate,
        is_own: bool,
    ) -> Option<Rate> {
        let floor = (unheld * (1.0 - flow.terms.tolerance.to_f32())).max(LEAST);
        let weight = f32::from(flow.terms.weight) / 256.0;
        let equal = complaint.load.rate * weight / flow.load.dearer(complaint.load);
        // Headroom counts from the floor, or beside a light subject most of it would go unfelt.
        let share = |worth: f32| (equal * worth).max(floor) * complaint.headroom;
        if let Request::Share { level, scope, .. } = complaint.request() {
            let worth = if scope.is_stream {
                SLACK
            } else {
                STREAM_WEIGHT
            };
            return match () {
                () if is_own => Some(share(1.0) / 2.0),
                () if flow.meter.is_paced() => (level > LEAST_FOR_A_CAMERA).then(|| share(worth)),
                () if flow.meter.may_be_paced() => Some(share(worth)),
                () => Some(share(1.0)),
            };
        }
        let level = self.level(flow, complaint)?;
        // A call is no measure of anybody's share (`n-uplink`), and a camera would be ruined for the sake
        // of its key frames' bursts. Nor is a broadcast, which loses by collisions at any load, unless
        // that ruins its picture (`n-group-downloads`).
        let is_light = complaint.load.rate <= LOUDEST_CALL
            || complaint.load.is_group && !complaint.scope.is_stream;
        if flow.meter.may_be_paced() {
            (level > LEAST_FOR_A_CAMERA && !is_light).then(|| share(STREAM_WEIGHT))
        } else if is_light {
            (level > 0.0).then(|| (unheld.max(self.poorest_share()) * (1.0 - level)).max(floor))
        } else if complaint.load.is_copied {
            Some(share(BESIDE_COPIES * (1.0 - level)))
        } else {
            let kept = unheld * (1.0 - (READINESS * level).min(MOST_BELOW_ITS_SHARE));
            Some(share(1.0 - level).min(kept.max(floor) * complaint.headroom.powi(2)))
        }
    }

    /// What the flows that ask for air get. A call takes nothing from those with less.
    fn poorest_share(&self) -> Rate {
        let asking = self.complaints.iter().filter(|c| c.cause == Cause::Share);
        asking.map(|c| c.load.rate).fold(Rate::ZERO, Rate::max)
    }
}
