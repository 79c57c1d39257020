//! Serves a socket's clients, with bounds on their number and their time.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// They cost little, since those that ask the same share one answer.
const MAX_CLIENTS: usize = 64;
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// A client that has had this long gives way to one that is waiting. A full backlog then clears
/// well within [`TIMEOUT`].
const TURN: Duration = Duration::from_millis(500);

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
