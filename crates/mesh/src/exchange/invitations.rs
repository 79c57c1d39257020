//! Which neighbours may rewrite the headers of the packets that they send here.
//!
//! The kernel is ready to restore before an invitation goes out, and stays so until well after the
//! neighbour must have stopped believing it.

use std::collections::BTreeMap;
use std::time::Duration;

use faircast_common::Mac;
use faircast_common::control::NeighborKey;

use super::records::short_mac;

/// With so many, a report that is full of mail still fits the least MTU of IPv6.
const MAX_INVITED: usize = 10;
/// How long an invitation is believed: through two lost hellos.
pub const LIFE: Duration = Duration::from_secs(25);

/// A neighbour that has one may ask in the DSCP for a quick queue for its urgent flows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Invitation {
    /// It may make its media ECN-capable.
    pub ecn: bool,
    /// Its calls should have priority.
    pub calls: bool,
}

impl Invitation {
    /// What the body of a record says to the router with that address.
    pub fn read(body: &[u8], mac: Mac) -> Option<Self> {
        let name = short_mac(mac).to_be_bytes();
        let [.., flags] = body.as_chunks::<5>().0.iter().find(|it| it[..4] == name)?;
        Some(Self {
            ecn: flags & 1 != 0,
            calls: flags & 2 != 0,
        })
    }
}

/// Each with the time until which its packets are restored.
#[derive(Default)]
pub struct Invitations(BTreeMap<NeighborKey, (Option<Invitation>, Duration)>);

impl Invitations {
    /// Replaces them all. True if the neighbours should hear of that.
    pub fn set(
        &mut self,
        now: Duration,
        new: impl Iterator<Item = (NeighborKey, Invitation)>,
    ) -> bool {
        let new = BTreeMap::from_iter(new.take(MAX_INVITED));
        let is_news = new
            .iter()
            .any(|(key, invitation)| self.get(*key) != Some(*invitation));
        self.0.retain(|_, (invitation, until)| {
            *invitation = None;
            now < *until
        });
        (self.0).extend(
            new.into_iter()
                .map(|(key, it)| (key, (Some(it), now + 2 * LIFE))),
        );
        is_news
    }

    fn get(&self, key: NeighborKey) -> Option<Invitation> {
        self.0.get(&key)?.0
    }

    pub fn restores(&self, key: NeighborKey) -> bool {
        self.0.contains_key(&key)
    }

    /// The body of the record for a port.
    pub fn write(&self, slot: u8) -> Vec<u8> {
        let mut body = Vec::new();
        for (key, (invitation, _)) in &self.0 {
            if let Some(Invitation { ecn, calls }) = invitation.filter(|_| key.port == slot.into())
            {
                body.extend(short_mac(key.mac).to_be_bytes());
                body.push(u8::from(calls) << 1 | u8::from(ecn));
            }
        }
        body
    }
}
