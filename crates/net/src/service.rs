//! Streams and gateways as a host runs them: their tasks, and the change from one set to another.

use std::io;
use std::sync::Mutex;

use tokio::task::{AbortHandle, JoinSet};

use crate::lock;

/// Dropping it ends them.
#[derive(Default)]
pub struct Tasks(Mutex<(JoinSet<()>, Option<String>)>);

impl Tasks {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> AbortHandle {
        lock(&self.0).0.spawn(task)
    }

    /// Reaps those that have ended, and tells of the first that ever panicked.
    pub fn failure(&self) -> Option<String> {
        let (tasks, failure) = &mut *lock(&self.0);
        while let Some(ended) = tasks.try_join_next() {
            if let Some(error) = ended.err().filter(|error| error.is_panic()) {
                failure.get_or_insert(error.to_string());
            }
        }
        failure.clone()
    }

    /// Returns once they have dropped all that they hold.
    pub async fn stop(self) {
        let mut tasks = std::mem::take(&mut lock(&self.0).0);
        tasks.shutdown().await;
    }
}

/// Something that runs by a plan, and holds ports.
pub trait Service: Sized {
    type Plan: Clone;

    /// An error names the service.
    fn start(plan: &Self::Plan) -> io::Result<Self>;

    fn plan(&self) -> &Self::Plan;

    /// Whether it can go on under `plan`. One that has failed cannot.
    fn serves(&self, plan: &Self::Plan) -> bool;

    /// Takes up a plan that it serves.
    fn update(&mut self, _plan: &Self::Plan) {}

    /// Whether it must stop before `plan` can start.
    fn blocks(&self, plan: &Self::Plan) -> bool;

    /// Returns once its ports are free.
    fn stop(self) -> impl Future<Output = ()> + Send;
}

/// Makes `running` serve the plans that are `wanted`, in their order, or on an error those that it
/// served before. What can go on is not disturbed.
pub async fn converge<S: Service>(running: &mut Vec<S>, wanted: &[S::Plan]) -> io::Result<()> {
    let previous = Vec::from_iter(running.iter().map(|service| service.plan().clone()));
    let mut result = Ok(());
    for plan in wanted {
        if result.is_ok() {
            result = start(running, plan, wanted).await;
        }
    }
    for plan in &previous {
        if result.is_err()
            && let Err(error) = start(running, plan, &previous).await
        {
            log::error!("cannot go back to what ran before: {error}");
        }
    }
    let mut rest = std::mem::take(running);
    for plan in if result.is_ok() { wanted } else { &previous } {
        if let Some(index) = rest.iter().position(|service| service.serves(plan)) {
            let mut service = rest.remove(index);
            service.update(plan);
            running.push(service);
        }
    }
    for service in rest {
        service.stop().await;
    }
    result
}

/// Starts one of `all` unless it runs, and stops what blocks it and serves none of them.
async fn start<S: Service>(
    running: &mut Vec<S>,
    plan: &S::Plan,
    all: &[S::Plan],
) -> io::Result<()> {
    if !running.iter().any(|service| service.serves(plan)) {
        let blocks = |s: &S| s.blocks(plan) && !all.iter().any(|plan| s.serves(plan));
        while let Some(index) = running.iter().position(blocks) {
            running.remove(index).stop().await;
        }
        running.push(S::start(plan)?);
    }
    Ok(())
}
