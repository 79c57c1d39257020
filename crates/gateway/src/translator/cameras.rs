//! Which sources are one camera's. Its videos are renditions of each other, and another camera's are
//! streams of their own. A camera is a host, and then whoever takes over when that one stops.

use super::Gateway;
use crate::source::Source;

/// At this age in seconds, a source is known not to be an older one that has started again.
const SETTLED: f64 = 1.0;

impl Gateway {
    /// Gives a source its camera. False while it cannot be told from a successor to another host.
    pub(super) fn place(&mut self, now: f64, index: usize) -> bool {
        let (source, host) = (&self.sources[index], self.sources[index].from.ip());
        let known = (source.camera).or_else(|| self.cameras.iter().position(|&at| at == host));
        let Some(camera) = known.or_else(|| self.vacate(now, index)) else {
            return false;
        };
        (self.cameras[camera], self.sources[index].camera) = (host, Some(camera));
        if !self.sources[index].introduced && now - self.sources[index].born > SETTLED {
            self.sources[index].introduced = true;
            self.introduce(&self.sources[index]);
        }
        true
    }

    /// For a new host: the camera that has stopped last, or else a new one.
    fn vacate(&mut self, now: f64, index: usize) -> Option<usize> {
        let (born, host) = (self.sources[index].born, self.sources[index].from.ip());
        let of = |camera| (self.sources.iter()).filter(move |s| s.camera == Some(camera));
        let heard = |&camera: &usize| of(camera).map(|s| s.heard).fold(f64::MIN, f64::max);
        let stopped = (0..self.cameras.len())
            .filter(|&camera| of(camera).all(|s| s.heard < born || !s.is_live(now)))
            .max_by(|a, b| heard(a).total_cmp(&heard(b)));
        let Some(camera) = stopped else {
            self.cameras.push(host);
            return Some(self.cameras.len() - 1);
        };
        // Its next packet, or the lack of one, will tell.
        if of(camera).any(|source| source.is_live(now)) {
            return None;
        }
        for source in &mut self.sources {
            source.camera.take_if(|own| *own == camera);
        }
        Some(camera)
    }

    /// Says what becomes of a second video, since either fate may surprise.
    fn introduce(&self, new: &Source) {
        let beside = |old: &&Source| {
            let videos = old.format().is_video() && new.format().is_video();
            videos && old.id < new.id && old.heard > new.born
        };
        let is_rendition = |old: &&Source| {
            old.camera == new.camera
                && old.format() == new.format()
                && old.format().has_renditions()
        };
        let (from, mut older) = (new.from, self.sources.iter().filter(beside));
        if let Some(old) = older.clone().find(is_rendition) {
            log::warn!(
                "{from} and {} are taken for renditions of one video, so a receiver gets only one: \
                 two cameras behind one address need two gateways",
                old.from
            );
        } else if let Some(old) = older.next() {
            log::warn!(
                "{from} sends a second video beside {}, and receivers get both: a player that does \
                 not tell SSRCs apart needs a gateway for each",
                old.from
            );
        }
    }

    /// Says it once, since anyone who can reach the port can cause it.
    pub(super) fn turn_away(&mut self, from: std::net::SocketAddr, why: &str) {
        if !std::mem::replace(&mut self.has_turned_away, true) {
            log::warn!("what {from} sends is dropped: {why}");
        }
    }
}
