//! Executes runs side by side, and shows how far they are.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::interrupt;
use super::run::{Outcome, Run};

/// Between lines of progress in a log. A terminal's line is redrawn all the time.
const LOG_INTERVAL: Duration = Duration::from_secs(15);

/// One result for each run, in order. A failure does not stop the others.
pub fn execute(runs: &[Run], jobs: usize) -> Vec<Result<Outcome>> {
    let results: Vec<_> = runs.iter().map(|_| OnceLock::new()).collect();
    let next = AtomicUsize::new(0);
    let work = || {
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(run) = runs.get(index) else { break };
            let result = interrupt::check().and_then(|()| run.execute());
            results[index].get_or_init(|| result.with_context(|| run.to_string()));
        }
    };

    thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        let terminal = io::stderr().is_terminal();
        let mut logged = Instant::now();
        while !workers.iter().all(|worker| worker.is_finished()) {
            let started = runs.iter().zip(&results).take(next.load(Ordering::Relaxed));
            let (done, running): (Vec<_>, _) = started.partition(|(_, r)| r.get().is_some());
            let line = status(running.iter().map(|(run, _)| *run), done.len(), runs.len());
            if terminal {
                eprint!("\r\x1b[K{line}");
            } else if logged.elapsed() >= LOG_INTERVAL {
                eprintln!("{line}");
                logged = Instant::now();
            }
            thread::sleep(Duration::from_millis(200));
        }
        if terminal {
            eprint!("\r\x1b[K");
        }
    });
    let results = results.into_iter().map(OnceLock::into_inner);
    results.map(|r| r.expect("every run was taken")).collect()
}

fn status<'a>(running: impl Iterator<Item = &'a Run<'a>>, done: usize, all: usize) -> String {
    let seconds = running.map(|run| (run.progress.load(Ordering::Relaxed), run.settings.window.to));
    let seconds: Vec<_> = seconds.collect();
    let slowest = match seconds.iter().min() {
        None | Some((0, _)) => "setting up".to_owned(),
        Some((second, end)) if second >= end => "draining the queues".to_owned(),
        Some((second, end)) => format!("second {second} of {end}"),
    };
    let running = seconds.len();
    format!("{done} of {all} runs done, {running} running: {slowest}")
}
