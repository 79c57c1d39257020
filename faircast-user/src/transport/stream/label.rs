//! How much each datagram matters.

/// Ordered from the first to be dropped to the last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Importance {
    /// No other frame depends on it.
    Disposable,
    /// Not a format that is understood.
    #[default]
    Unknown,
    Reference,
    /// Key frames, parameter sets and audio.
    Essential,
}

impl Importance {
    /// AF4x (RFC 4594) tells routers what to drop first, which encryption would otherwise hide.
    /// All three map to one Wi-Fi access category, so they are not reordered.
    pub fn dscp(self) -> u8 {
        match self {
            Self::Essential => 34,
            Self::Reference => 36,
            Self::Disposable => 38,
            Self::Unknown => 0,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Label {
    pub importance: Importance,
    /// Datagrams of one frame are dropped together.
    pub frame: Option<u64>,
}

#[derive(Default)]
pub struct Labeller;

impl Labeller {
    pub fn label(&mut self, _datagram: &[u8]) -> Label {
        Label::default()
    }
}
