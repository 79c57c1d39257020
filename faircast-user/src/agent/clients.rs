//! Serves a socket's clients, with bounds on their number and their time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use faircast_base::text::printable_json;
use serde::Serialize;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::control::TIMEOUT;

/// They cost little, since those that ask the same share one answer.
const MAX_CLIENTS: usize = 64;
/// A client that has had this long gives way to one that is waiting. A full backlog then clears
/// well within [`TIMEOUT`].
const TURN: Duration = Duration::from_millis(500);

/// Where an answer goes: what [`render`] gave, or one line about what went wrong.
pub type Reply = oneshot::Sender<Result<Arc<str>>>;

pub fn render(answer: &impl Serialize) -> Result<Arc<str>> {
    Ok(printable_json(&serde_json::to_string(answer)?).into())
}

/// `accept` yields the work for each client. Dropping the future ends them all.
pub async fn serve<Accepted, Client>(accept: impl Fn() -> Accepted)
where
    Accepted: Future<Output = io::Result<Client>>,
    Client: Future + Send + 'static,
{
    let mut clients = JoinSet::new();
    let crowded = Arc::new(Notify::new());
    loop {
        let Ok(client) = accept().await else {
            // Out of descriptors, most likely, which trying again at once would not cure.
            sleep(TURN).await;
            continue;
        };
        while clients.try_join_next().is_some() {}
        while clients.len() >= MAX_CLIENTS {
            crowded.notify_waiters();
            let _ = timeout(TURN / 10, clients.join_next()).await;
        }
        let crowded = Arc::clone(&crowded);
        clients.spawn(async move {
            let displaced = async {
                sleep(TURN).await;
                crowded.notified().await;
            };
            tokio::select! {
                _ = timeout(TIMEOUT, client) => {}
                () = displaced => {}
            }
        });
    }
}
