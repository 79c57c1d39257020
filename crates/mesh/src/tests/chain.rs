//! Routers in a row in virtual time. Each hears the two beside it, and so does an eavesdropper.

use super::*;

pub const TICK: Duration = Duration::from_millis(50);

pub fn mac(number: usize) -> Mac {
    [2, 0, 0, 0, 1, number as u8]
}

pub struct Chain {
    pub routers: Vec<Router>,
    /// From each router's last epoch.
    pub orders: Vec<Orders>,
    /// Each router's entry for the one flow.
    pub flows: Vec<Flow>,
    pub now: Duration,
    /// Every report so far, with its sender.
    pub recorded: Vec<(usize, Vec<u8>)>,
    /// The share of reports that a neighbour misses.
    pub loss: f32,
    rng: fastrand::Rng,
}

impl Chain {
    pub fn new(len: usize, law: Law) -> Self {
        Self {
            routers: (0..len as u8).map(|number| router(number, law)).collect(),
            orders: vec![Orders::default(); len],
            flows: vec![Flow::default(); len],
            now: Duration::ZERO,
            recorded: Vec::new(),
            loss: 0.0,
            rng: fastrand::Rng::with_seed(1),
        }
    }

    /// A new daemon in the place of router `number`.
    pub fn restart(&mut self, number: usize) -> &mut Router {
        let old = &self.routers[number];
        let mut new = Router::new(self.now, old.policy.law, old.policy.mode, self.rng.u64(..));
        new.set_port(self.now, 0, old.ports.get(0_u8));
        self.routers[number] = new;
        &mut self.routers[number]
    }

    /// Whether router `to` believed the report.
    pub fn send(&mut self, to: usize, report: &[u8]) -> bool {
        let (router, rx) = (&mut self.routers[to], self.flows[to].rx);
        let before = router.counts().reports_received;
        let _ = router.receive(self.now, 0, LOCALHOST, report, |_| Some(rx));
        router.counts().reports_received > before
    }

    pub fn tick(&mut self) {
        self.now += TICK;
        for from in 0..self.routers.len() {
            let (router, flow) = (&mut self.routers[from], &self.flows[from]);
            if self.now >= router.flows.closed + EPOCH {
                router.read(self.now, flow.tuple.id(), flow);
                self.orders[from] = router.close_epoch(self.now);
            }
            for report in router.reports(self.now) {
                for to in (0..self.routers.len()).filter(|to| to.abs_diff(from) == 1) {
                    if report.to.is_none_or(|only| only == mac(to)) && self.rng.f32() >= self.loss {
                        self.send(to, &report.bytes);
                    }
                }
                self.recorded.push((from, report.bytes));
            }
        }
    }

    pub fn run(&mut self, seconds: u32) {
        (0..20 * seconds).for_each(|_| self.tick());
    }
}
