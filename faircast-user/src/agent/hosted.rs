//! The thread of the streams and gateways, where neither their load nor a hang delays an epoch.

use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result};
use faircast_gateway::{GatewayStats, Gateways};
use faircast_net::lock;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::config::{Config, HOSTS_STREAMS};
use crate::transport::{RelayStats, Relays};

/// A busy stream yields within milliseconds, and the lease outlasts this.
const STALLED: Duration = Duration::from_secs(1);
const NO_ANSWER: &str = "the thread of the streams and gateways does not answer";

/// The config to take up, if any, and who waits for that and for fresh figures.
type Job = (Option<Config>, oneshot::Sender<io::Result<()>>);
type Stats = (Vec<RelayStats>, Vec<GatewayStats>);

#[derive(Clone)]
pub struct Hosted {
    jobs: mpsc::Sender<Job>,
    stats: Arc<Mutex<Stats>>,
}

impl Hosted {
    /// The thread runs `prepare` before all else.
    pub fn start(prepare: impl FnOnce() + Send + 'static) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>(1);
        let stats = Arc::<Mutex<Stats>>::default();
        let shared = stats.clone();
        thread::Builder::new().name("hosted".into()).spawn(|| {
            prepare();
            // Chosen here: within one future, the compiler would keep both.
            match HOSTS_STREAMS {
                true => faircast_net::block_on(serve(queue, shared)),
                false => faircast_net::block_on(idle(queue)),
            }
        })?;
        Ok(Self { jobs, stats })
    }

    /// Takes up `config`, if there is one, and refreshes the figures.
    pub async fn update(&self, config: Option<Config>) -> Result<()> {
        let (reply, answer) = oneshot::channel();
        _ = self.jobs.send((config, reply)).await;
        Ok(answer.await.context(NO_ANSWER)??)
    }

    /// Fails if the thread does not answer in time.
    pub async fn refresh(&self) -> Result<()> {
        let fresh = timeout(STALLED, self.update(None)).await;
        fresh.ok().context(NO_ANSWER)?
    }

    pub fn stats(&self) -> Stats {
        lock(&self.stats).clone()
    }

    /// A channel that hands each message over once the figures are fresh, or known to be stale. So
    /// it is the client that waits for this thread, and never the law.
    pub fn channel<T: Send + 'static>(&self) -> (mpsc::Sender<T>, mpsc::Receiver<T>) {
        let ((sender, mut input), (output, receiver)) = (mpsc::channel(1), mpsc::channel(1));
        let hosted = self.clone();
        tokio::spawn(async move {
            while let Some(message) = input.recv().await {
                if hosted.refresh().await.is_err() {
                    let (streams, gateways) = &mut *lock(&hosted.stats);
                    let streams = streams.iter_mut().map(|stream| &mut stream.failure);
                    for failure in streams.chain(gateways.iter_mut().map(|g| &mut g.failure)) {
                        *failure = Some(NO_ANSWER.into());
                    }
                }
                _ = output.send(message).await;
            }
        });
        (sender, receiver)
    }
}

async fn serve(mut queue: mpsc::Receiver<Job>, shared: Arc<Mutex<Stats>>) {
    let (mut streams, mut gateways) = (Relays::default(), Gateways::default());
    while let Some((config, reply)) = queue.recv().await {
        let apply = async {
            let Some(config) = config else { return Ok(()) };
            streams.apply(&config.send, &config.recv).await?;
            gateways.apply(&config.gateway).await
        };
        let result = apply.await;
        // Gathered first, since the law's thread takes this lock too.
        let stats = (streams.stats(), gateways.stats());
        *lock(&shared) = stats;
        _ = reply.send(result);
    }
}

async fn idle(mut queue: mpsc::Receiver<Job>) {
    while let Some((_, reply)) = queue.recv().await {
        _ = reply.send(Ok(()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_hung_thread_holds_up_no_request_and_shows_until_it_answers() -> Result<()> {
        let (release, hung) = std::sync::mpsc::channel::<()>();
        let hosted = Hosted::start(move || _ = hung.recv())?;
        lock(&hosted.stats).1.push(GatewayStats::default());
        let (requests, mut served) = hosted.channel();
        requests.send(()).await?;
        served.recv().await;
        assert_eq!(hosted.stats().1[0].failure.as_deref(), Some(NO_ANSWER));

        drop(release);
        hosted.update(None).await?;
        assert_eq!(hosted.stats(), Stats::default());
        Ok(())
    }
}
