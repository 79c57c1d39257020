//! One running relay.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use faircast_base::TokenBucket;
use faircast_net::{HostPort, Output, Service, Socket, Tasks, clock};
use tokio::sync::watch;
use tokio::task::coop::consume_budget;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::config::{Plan, Role, about};
use super::{RelayEnd, RelayStats};
use crate::{Algorithm, NetworkState, Options, Receiver, Sender, SenderStats};

const RATE_INTERVAL: Duration = Duration::from_millis(200);
const RESOLVE_INTERVAL: Duration = Duration::from_secs(5);

/// Datagrams read before the stream's own task gets a turn.
const TURN: usize = 128;

/// A source that keeps up over three datagrams a millisecond empties it. Waking for each of those costs
/// more than all else that is done with it.
type Sparse = TokenBucket<600, 200>;

/// Empty until the receiver's name has resolved.
type Slot = watch::Receiver<Option<Sender>>;

enum End {
    Send(Slot, Algorithm),
    Recv(Arc<Receiver>),
}

pub struct Relay {
    plan: Plan,
    end: End,
    tasks: Tasks,
}

impl Service for Relay {
    type Plan = Plan;

    fn start(plan: &Plan) -> io::Result<Self> {
        Self::open(plan.clone()).map_err(|error| about(&plan.name, &error))
    }

    fn plan(&self) -> &Plan {
        &self.plan
    }

    fn serves(&self, plan: &Plan) -> bool {
        self.plan == *plan && self.failure().is_none()
    }

    /// Besides its port, a sender holds its receiver until it has said goodbye.
    fn blocks(&self, _: &Plan) -> bool {
        true
    }

    async fn stop(self) {
        self.tasks.stop().await;
        if let End::Recv(receiver) = self.end
            && let Some(receiver) = Arc::into_inner(receiver)
        {
            receiver.driver.stop().await;
        }
    }
}

impl Relay {
    fn open(plan: Plan) -> io::Result<Self> {
        let tasks = Tasks::default();
        let end = match &plan.role {
            Role::Send {
                from,
                to,
                options,
                rate_to,
            } => {
                let source = Socket::listen(from)?;
                let sender = to
                    .literal()
                    .map(|peer| Sender::new(peer, options.clone()))
                    .transpose()?;
                let (fill, slot) = watch::channel(sender);
                if let Some(to) = rate_to.clone() {
                    tasks.spawn(publish_rate(Output::new(to)?, slot.clone(), options.cc));
                }
                if to.literal().is_none() {
                    tasks.spawn(follow_name(to.clone(), options.clone(), fill));
                }
                tasks.spawn(carry_in(source, slot.clone()));
                End::Send(slot, options.cc)
            }
            Role::Recv { to, key } => {
                let output = Output::new(to.clone())?;
                let receiver = Arc::new(Receiver::bind(plan.port, key.clone())?);
                tasks.spawn(carry_out(receiver.clone(), output));
                End::Recv(receiver)
            }
        };
        Ok(Self { plan, end, tasks })
    }

    fn failure(&self) -> Option<String> {
        self.tasks.failure().or_else(|| match &self.end {
            End::Send(slot, _) => slot.borrow().as_ref()?.driver.failure(),
            End::Recv(receiver) => receiver.driver.failure(),
        })
    }

    pub fn stats(&self) -> RelayStats {
        let (from, to) = match &self.plan.role {
            Role::Send { from, to, .. } => (from.to_string(), to.to_string()),
            Role::Recv { to, .. } => (self.plan.port.to_string(), to.to_string()),
        };
        let end = match &self.end {
            End::Send(slot, cc) => RelayEnd::Send(sender_stats(slot, *cc)),
            End::Recv(receiver) => RelayEnd::Recv(receiver.stats()),
        };
        RelayStats {
            name: self.plan.name.clone(),
            from,
            to,
            failure: self.failure(),
            end,
        }
    }
}

fn sender_stats(slot: &Slot, cc: Algorithm) -> SenderStats {
    slot.borrow().as_ref().map_or(
        SenderStats {
            cc,
            ..SenderStats::default()
        },
        Sender::stats,
    )
}

/// A router may start before its resolver does, and a name may move while its stream is down.
async fn follow_name(to: HostPort, options: Options, slot: watch::Sender<Option<Sender>>) {
    let (mut current, mut warned) = (None, false);
    loop {
        let down = slot
            .borrow()
            .as_ref()
            .is_none_or(|sender| sender.stats().state == NetworkState::Connecting);
        if down {
            let outcome = to.resolve().await.and_then(|peer| {
                if current != Some(peer) {
                    slot.send_replace(Some(Sender::new(peer, options.clone())?));
                    current = Some(peer);
                }
                Ok(())
            });
            if let (Err(error), false) = (&outcome, warned) {
                log::warn!("{error}; still trying");
            }
            warned = outcome.is_err();
        }
        sleep(RESOLVE_INTERVAL).await;
    }
}

async fn carry_in(mut source: Socket, slot: Slot) {
    let mut buf = vec![0; u16::MAX.into()];
    let (can_doze, mut sparse) = (source.can_doze(), Sparse::default());
    loop {
        source.readable().await;
        let (mut count, mut is_dense) = (0, false);
        while count < TURN
            && let Some(received) = source.try_recv(&mut buf)
        {
            count += 1;
            is_dense |= !sparse.take(clock::now(), 1);
            if let Some(sender) = &*slot.borrow()
                && let Err(error) = sender.send(Bytes::copy_from_slice(&buf[..received.len]))
            {
                log::debug!("lost a datagram from the source: {error}");
            }
        }
        if count == TURN {
            // A source that never pauses must not keep the stream's own task from running.
            tokio::task::yield_now().await;
        } else if is_dense && can_doze {
            source = source
                .doze()
                .await
                .expect("the runtime takes a socket back");
        } else {
            consume_budget().await;
        }
    }
}

async fn carry_out(receiver: Arc<Receiver>, mut output: Output) {
    let mut run = Vec::new();
    loop {
        let first = receiver.recv().await;
        run.clear();
        run.extend_from_slice(&first);
        receiver.extend_run(&mut run);
        match run.len() > first.len() {
            true => output.send_run(&run, first.len()).await,
            false => output.send(&first).await,
        }
    }
}

async fn publish_rate(mut output: Output, slot: Slot, cc: Algorithm) {
    let mut ticks = interval(RATE_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        ticks.tick().await;
        if let Ok(mut line) = serde_json::to_vec(&sender_stats(&slot, cc)) {
            line.push(b'\n');
            output.send(&line).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{RecvConfig, Relays};

    #[tokio::test]
    async fn a_panic_shows_until_the_relay_is_started_again() {
        let recv = r#"{"listen": "127.0.0.1:0", "to": "udp://127.0.0.1:9"}"#;
        let recv: [RecvConfig; 1] = [serde_json::from_str(recv).unwrap()];
        let mut relays = Relays::default();
        relays.apply(&[], &recv).await.unwrap();
        let task = relays.0[0].tasks.spawn(async { panic!("broken") });
        while !task.is_finished() {
            tokio::task::yield_now().await;
        }
        let failure = |relays: &Relays| relays.stats().remove(0).failure;
        assert!(failure(&relays).unwrap().contains("broken"));
        relays.apply(&[], &recv).await.unwrap();
        assert_eq!(failure(&relays), None);
    }
}
