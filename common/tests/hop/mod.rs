use faircast_common::class::Terms;
use faircast_common::control::{Directive, Peer};
use faircast_common::flow::{Flow, Offer, Route, Verdict};
use faircast_common::header::UDP;
use faircast_common::media::Unit;
use faircast_common::share::Share;

pub const PER_EPOCH: usize = 25;

/// One router's view of one flow.
pub struct Hop {
    pub flow: Flow,
    pub level: Share,
}

impl Hop {
    pub fn new(percent: u16, seed: u32) -> Self {
        let mut flow = Flow::default();
        flow.seed(seed);
        flow.tuple.protocol = UDP;
        flow.tx.terms = Terms {
            tolerance: Share::ALL,
            ..Terms::DEFAULT
        };
        Self {
            flow,
            level: Share::percent(percent),
        }
    }

    /// Whether the stream's packet number `n` gets through.
    pub fn passes(&mut self, n: usize, unit: Unit, bytes: u32) -> bool {
        let epoch = (n / PER_EPOCH + 1) as u16;
        if self.flow.tx.epoch != epoch {
            let route = Route {
                epoch,
                port: 0,
                next_hop: [0; 6],
                peer: Peer::plain(1500),
                upstream: self.flow.rx.survival(epoch),
                directive: Directive {
                    level: self.level,
                    ..Directive::default()
                },
            };
            self.flow.refresh(&route, 12);
        }
        self.flow.inspector.unit = unit;
        self.flow.admit(Offer::single(bytes), || true) != Verdict::Drop
    }
}
