//! `faircastctl top`: the terminal, the keys and the polling around a [`Model`].

mod draw;
mod model;
#[cfg(test)]
mod tests;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::terminal::{self, EnterAlternateScreen, LeaveAlternateScreen};
use ratatui::crossterm::{cursor, execute};
use ratatui::{DefaultTerminal, Terminal};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use self::model::Model;
use super::ask;
use crate::control::Request;
use crate::snapshot::{Flow, Flows, Status};

#[derive(clap::Args)]
pub struct Args {
    /// Seconds between readings
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,
}

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|s| (0.25..=60.0).contains(s));
    (seconds.map(Duration::from_secs_f64)).ok_or("write a number from 0.25 to 60")
}

type Reading = Result<(Status, Vec<Flow>)>;

enum Input {
    Reading(Box<Reading>),
    Terminal(io::Result<Event>),
}

fn read(socket: &Path) -> Reading {
    let status = ask(socket, Request::Status)?;
    let Flows { flows, .. } = ask(socket, Request::Flows)?;
    Ok((status, flows))
}

pub fn run(socket: &Path, args: &Args) -> Result<()> {
    ensure!(
        io::stdout().is_terminal(),
        "top needs a terminal; for a pipe or a file, use `faircastctl flows`, with or without --json"
    );
    let mut model = Model::new(args.interval);
    // A wrong socket is an error now. Later, it is a daemon that may come back.
    model.update(Ok(read(socket)?));
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    (runtime.enable_all().build()?).block_on(watch(socket.to_owned(), model))
}

async fn watch(socket: PathBuf, mut model: Model) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut quit = signal(SignalKind::quit())?;
    let mut screen = Screen::open().context("cannot use the terminal")?;

    // Both sources block, and a daemon that hangs must not hold up the keys.
    let (sender, mut inputs) = mpsc::channel(16);
    let interval = model.interval;
    feed(&sender, || Input::Terminal(event::read()));
    feed(&sender, move || {
        thread::sleep(interval);
        Input::Reading(Box::new(read(&socket)))
    });
    loop {
        if inputs.is_empty() {
            screen.0.draw(|frame| draw::all(frame, &mut model))?;
        }
        let input = tokio::select! {
            Some(input) = inputs.recv() => input,
            _ = interrupt.recv() => return Ok(()),
            _ = terminate.recv() => return Ok(()),
            _ = hangup.recv() => return Ok(()),
            _ = quit.recv() => return Ok(()),
        };
        let key = match input {
            Input::Reading(reading) => {
                model.update(*reading);
                None
            }
            Input::Terminal(event) => event?.as_key_press_event(),
        };
        match key.map(|key| (key.code, key.modifiers.contains(KeyModifiers::CONTROL))) {
            Some((KeyCode::Char('q') | KeyCode::Esc, _) | (KeyCode::Char('c'), true)) => {
                return Ok(());
            }
            Some((KeyCode::Char('z'), true)) => screen.suspend()?,
            Some((KeyCode::Char('l'), true)) => screen.repaint()?,
            Some((code, false)) => model.press(code),
            _ => {}
        }
    }
}

fn feed(sender: &mpsc::Sender<Input>, next: impl Fn() -> Input + Send + 'static) {
    let sender = sender.clone();
    thread::spawn(move || while sender.blocking_send(next()).is_ok() {});
}

/// Gives the terminal back when dropped, and before a panic's message is printed.
struct Screen(DefaultTerminal);

impl Screen {
    fn open() -> io::Result<Self> {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            Self::leave();
            report(panic);
        }));
        let screen = Self(Terminal::new(CrosstermBackend::new(io::stdout()))?);
        Self::enter().map(|()| screen)
    }

    fn enter() -> io::Result<()> {
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen)
    }

    fn leave() {
        let _ = terminal::disable_raw_mode();
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
    }

    /// In raw mode the terminal does not turn Ctrl-Z into a signal.
    fn suspend(&mut self) -> io::Result<()> {
        Self::leave();
        _ = nix::sys::signal::killpg(nix::unistd::getpgrp(), nix::sys::signal::SIGTSTP);
        Self::enter()?;
        self.repaint()
    }

    fn repaint(&mut self) -> io::Result<()> {
        let size = self.0.size()?;
        self.0.resize(size.into())
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        Self::leave();
    }
}
