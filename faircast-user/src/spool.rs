//! Output that never holds up its author: a pipe may be full, a terminal stopped and a disk slow.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;
use std::{mem, thread};

use faircast_net::lock;

/// Bytes that may wait, as many as a pipe holds. Beyond them the oldest lines go.
const MAX_WAITING: usize = 64 << 10;
/// How long a program that is ending waits for its last words to be taken.
pub const LAST_WORDS: Duration = Duration::from_secs(1);

#[derive(Default)]
struct State {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    writing: bool,
    /// Lines that were dropped or refused since the last one was written.
    lost: u64,
    /// That of the last write.
    error: Option<io::Error>,
}

/// Lines on their way to a thread that writes them.
#[derive(Clone)]
pub struct Spool(Arc<(Mutex<State>, Condvar)>);

impl Spool {
    /// The thread is called `name`, and runs `prepare` before all else.
    pub fn start(
        name: &'static str,
        out: impl Write + Send + 'static,
        prepare: fn(),
    ) -> io::Result<Self> {
        let spool = Self(Arc::default());
        let its_own = spool.clone();
        thread::Builder::new().name(name.into()).spawn(move || {
            prepare();
            its_own.serve(name, out);
        })?;
        Ok(spool)
    }

    fn serve(&self, name: &str, mut out: impl Write) {
        let (state, changed) = &*self.0;
        while let Ok(mut held) = changed.wait_while(lock(state), |state| state.lines.is_empty()) {
            let line = held.lines.pop_front().unwrap_or_default();
            (held.bytes, held.writing) = (held.bytes - line.len(), true);
            drop(held);
            let error = out.write_all(&line).and_then(|()| out.flush()).err();

            let mut held = lock(state);
            let news = match &error {
                Some(error) => {
                    held.lost += 1;
                    let is_news = held.error.is_none() && error.kind() != io::ErrorKind::BrokenPipe;
                    is_news.then(|| format!("cannot write the {name}: {error}"))
                }
                None => Some(mem::take(&mut held.lost))
                    .filter(|&lost| lost > 0)
                    .map(|lost| format!("{lost} lines of the {name} were lost")),
            };
            held.error = error;
            // The log may be this very spool.
            drop(held);
            news.inspect(|news| log::warn!("{news}"));
            lock(state).writing = false;
            changed.notify_all();
        }
    }

    pub fn line(&self, text: &str) {
        self.push(format!("{text}\n").into());
    }

    fn push(&self, line: Vec<u8>) {
        let (mut state, changed) = (lock(&self.0.0), &self.0.1);
        while state.bytes + line.len() > MAX_WAITING
            && let Some(oldest) = state.lines.pop_front()
        {
            state.bytes -= oldest.len();
            state.lost += 1;
        }
        state.bytes += line.len();
        state.lines.push_back(line);
        changed.notify_all();
    }

    /// Waits until every line has had its turn, but no longer than `patience`.
    pub fn drain(&self, patience: Duration) {
        let (state, changed) = &*self.0;
        let busy = |state: &mut State| state.writing || !state.lines.is_empty();
        drop(changed.wait_timeout_while(lock(state), patience, busy));
    }

    /// Why the last write failed, if it did.
    pub fn error(&self) -> Option<io::Error> {
        let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
        lock(&self.0.0).error.as_ref().map(copy)
    }
}

/// The logger writes each record in one call.
impl Write for Spool {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        self.push(record.to_vec());
        Ok(record.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_reader_that_comes_back_gets_whole_lines_in_order_up_to_the_newest() -> io::Result<()> {
        const LINES: u32 = 5000;
        let (reader, writer) = io::pipe()?;
        let spool = Spool::start("output", writer, || {})?;
        (0..LINES).for_each(|number| spool.line(&format!("{number:099}")));
        let mut numbers: Vec<u32> = Vec::new();
        for line in BufReader::new(reader).lines() {
            numbers.push(line?.parse().unwrap());
            if numbers.last() == Some(&(LINES - 1)) {
                break;
            }
        }
        assert!(numbers.is_sorted());
        assert!((MAX_WAITING / 100..LINES as usize).contains(&numbers.len()));
        Ok(())
    }
}
