//! Header prediction, as TCP has it. Most packets of a video only continue the picture under way, and
//! their RTP header is enough to tell.

use super::Inspector;
use crate::media::envelope::Envelope;
use crate::media::{Role, SMALL, Unit};
use crate::tuple::extra_precedence;

impl Inspector {
    /// After a packet has been read in full.
    #[inline(always)]
    pub(super) fn predict(&mut self) {
        let goes_on = self.unit.role == Role::PICTURE
            && self.route == super::KNOWN
            && self.envelope.flags == Envelope::RTP
            && u32::from(self.unit.size) > SMALL;
        self.expects = (goes_on && self.tracks[self.slot()].is_predictable()).into();
    }

    /// Whether [`Self::continues`] is worth asking.
    #[inline(always)]
    pub fn expects_more(&self) -> bool {
        self.expects != 0
    }

    /// Takes in a packet of `size` bytes that begins with the words `header`, if it is the next part of
    /// the same picture: as long as the one before, or else the last. False leaves all as it was.
    #[inline(always)]
    pub fn continues(&mut self, dscp: u8, size: u32, header: [u32; 3]) -> bool {
        const VERSION_2: u32 = 2 << 30;
        /// Padding, extensions and contributing sources, and the marker.
        const FREE: u32 = 0x3f << 24 | MARKER;
        const MARKER: u32 = 1 << 23;
        let [first, time, id] = header;
        let (envelope, before) = (&self.envelope, u32::from(self.unit.size));
        let (sequence, ends) = (envelope.sequence.wrapping_add(1), first & MARKER != 0);
        let expected = VERSION_2 | u32::from(envelope.payload_type) << 16 | u32::from(sequence);
        let start = u32::from(envelope.start);
        if !self.expects_more()
            || (first & !FREE ^ expected) | (time ^ envelope.time) | (id ^ envelope.id) != 0
            || size != before && !(ends && size > start && size < before)
            || self.precedence != 1 + extra_precedence(dscp)
        {
            return false;
        }
        (self.envelope.sequence, self.expects) = (sequence, (!ends).into());
        self.tracks[self.slot()].extend(sequence, size.wrapping_sub(start), ends);
        self.unit.size = size as u16;
        self.unit.flags &= Unit::READ;
        true
    }
}
