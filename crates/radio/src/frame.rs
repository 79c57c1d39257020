//! What the radio knows of a packet.

/// A station's place in the list of sites.
pub type Node = usize;

/// The ECN field of [`Frame::tos`]. With both bits set, it says that there is congestion.
pub(crate) const ECN: u8 = 3;

#[derive(Clone, Debug, Default)]
pub struct Frame {
    /// `None` is broadcast.
    pub to: Option<Node>,
    /// Bytes, from the IP header on.
    pub len: usize,
    /// Frames that agree in this share a queue of fq_codel.
    pub flow: u64,
    /// DSCP and ECN, as in the IP header. The radio may set CE.
    pub tos: u8,
    /// Counts towards [`crate::Airtime::control`].
    pub control: bool,
    /// The caller's name for the packet. It is only carried.
    pub tag: u64,
    /// The whole Ethernet frame, where there is one. It is only carried.
    pub bytes: Vec<u8>,
}

impl Frame {
    /// False if the sender does not understand ECN.
    pub(crate) fn mark(&mut self) -> bool {
        let capable = self.tos & ECN != 0;
        if capable {
            self.tos |= ECN;
        }
        capable
    }

    pub fn is_marked(&self) -> bool {
        self.tos & ECN == ECN
    }
}
