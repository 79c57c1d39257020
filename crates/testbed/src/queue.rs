//! Executes runs side by side, and shows how far they are.

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::outcome::Outcome;
use super::plan::Run;
use super::{interrupt, run};

/// Between lines of progress in a log. A terminal's line is redrawn all the time.
const LOG_INTERVAL: Duration = Duration::from_secs(15);

/// One result for each run, in order. A failure does not stop the others.
///
/// Runs go in waves, and no traffic starts until a whole wave is set up: the kernel verifying one
/// run's eBPF programs would make another run's radio late.
pub fn execute(runs: &[Run], jobs: usize) -> Vec<Result<Outcome>> {
    let mut results = Vec::new();
    let terminal = io::stderr().is_terminal();
    let mut logged = Instant::now();
    for wave in runs.chunks(jobs) {
        thread::scope(|scope| {
            let tickets = vec![Ticket::default(); wave.len()];
            let workers = wave.iter().zip(tickets).map(|(run, ticket)| {
                scope.spawn(move || {
                    run::execute(run, || ticket.wait_for_the_others())
                        .with_context(|| run.to_string())
                })
            });
            let workers: Vec<_> = workers.collect();
            loop {
                let running = wave.iter().zip(&workers).filter(|(_, w)| !w.is_finished());
                let Some(stage) = stage(running.map(|(run, _)| run)) else {
                    break;
                };
                let (first, last) = (results.len() + 1, results.len() + wave.len());
                let line = format!("runs {first} to {last} of {}: {stage}", runs.len());
                if terminal {
                    eprint!("\r\x1b[K{line}");
                } else if logged.elapsed() >= LOG_INTERVAL {
                    eprintln!("{line}");
                    logged = Instant::now();
                }
                thread::sleep(Duration::from_millis(200));
            }
            let ended = workers.into_iter().map(|worker| worker.join());
            results.extend(ended.map(|result| result.expect("a run does not panic")));
        });
    }
    if terminal {
        eprint!("\r\x1b[K");
    }
    results
}

/// A run holds one while it sets up, and gives it up on failure too, which a barrier would not.
#[derive(Clone, Default)]
struct Ticket(Arc<()>);

impl Ticket {
    fn wait_for_the_others(self) -> Result<()> {
        let tickets = Arc::downgrade(&self.0);
        drop(self);
        interrupt::wait_for("the other runs", Duration::MAX, || {
            Ok(tickets.strong_count() == 0)
        })
    }
}

/// Of the slowest run. `None` when there is none left.
fn stage<'a>(running: impl Iterator<Item = &'a Run<'a>>) -> Option<String> {
    let seconds = running.map(|run| (run.progress.load(Ordering::Relaxed), run.window.to));
    Some(match seconds.min()? {
        (0, _) => "setting up".to_owned(),
        (second, end) if second >= end => "draining the queues".to_owned(),
        (second, end) => format!("second {second} of {end}"),
    })
}
