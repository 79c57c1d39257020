//! Spreads runs over the cores.

use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use anyhow::Result;

#[derive(Clone, Copy, Default, clap::Args)]
pub struct Jobs {
    /// Runs side by side [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
}

impl Jobs {
    pub const ONE: Self = Self {
        jobs: NonZero::new(1),
    };

    /// Does the `work` of every item, and hands each result to `take` in order, as soon as it can.
    pub fn each<T: Sync, R: Send>(
        self,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
        mut take: impl FnMut(&T, R) -> Result<()>,
    ) -> Result<()> {
        let threads = self.jobs.or(thread::available_parallelism().ok());
        let (started, work) = (&AtomicUsize::new(0), &work);
        thread::scope(|scope| {
            let (sender, results) = mpsc::channel();
            for sender in std::iter::repeat_n(sender, threads.map_or(1, NonZero::get)) {
                scope.spawn(move || {
                    std::iter::repeat_with(|| started.fetch_add(1, Ordering::Relaxed))
                        .map_while(|index| Some((index, work(items.get(index)?))))
                        .all(|result| sender.send(result).is_ok())
                });
            }
            let (mut early, mut next) = (BTreeMap::new(), 0);
            for (index, result) in results {
                early.insert(index, result);
                while let Some(result) = early.remove(&next) {
                    take(&items[next], result?)?;
                    next += 1;
                }
            }
            Ok(())
        })
    }

    pub fn map<T: Sync, R: Send>(
        self,
        items: &[T],
        work: impl Fn(&T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let mut results = Vec::new();
        self.each(items, work, |_, result| {
            results.push(result);
            Ok(())
        })?;
        Ok(results)
    }
}
