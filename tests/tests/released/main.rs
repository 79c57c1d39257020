//! Today's code against what release 0.1.0 made, which is kept in `tests/released`. Its JSON and its
//! metrics are compared in `tests/tests/daemon`.

mod meaning;
mod wire;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Context, Result};
use faircast::transport::{Receiver, Relays, Sender};
use faircast_tests::netns::Netns;
use faircast_tests::scratch::Scratch;
use faircast_tests::{binaries, process};

/// The listing of the API cannot show that a future may move between threads.
fn _futures_are_send(sender: Sender, receiver: Receiver, mut relays: Relays) -> impl Send {
    async move {
        _ = relays.apply(&[], &[]).await;
        (
            sender.ready().await,
            sender.flush().await,
            receiver.recv().await,
        )
    }
}

const SECRET: &[u8] = b"the key of the fixtures";

/// Fails unless `new` has the words of `old`, in their order. Those before a colon name a field in
/// the code, and may change.
#[track_caller]
fn assert_keeps(old: &str, new: &str) {
    let is_gap = |c: char| c.is_whitespace() || ",()[]{}".contains(c);
    let mut rest = new.split(is_gap);
    let is_value = |word: &&str| !word.is_empty() && !word.ends_with(':');
    for word in old.split(is_gap).filter(is_value) {
        assert!(rest.any(|new| new == word), "no {word}:\n{old}\n{new}");
    }
}

#[test]
fn flags_and_exit_codes_stay() -> Result<()> {
    let netns = Netns::new()?;
    for row in include_str!("../../released/commands.txt").lines().skip(1) {
        let (status, rest) = row.split_once(' ').context("no status")?;
        let (line, words) = rest.rsplit_once(':').context("no colon")?;
        let output = binaries::command(&netns, line)?.output()?;
        assert_eq!(output.status.code(), status.parse().ok(), "{line}");
        let printed = String::from_utf8(output.stdout)?.replace(':', " ");
        words.split(' ').for_each(|w| assert_keeps(w, &printed));
    }
    Ok(())
}

#[test]
fn a_config_means_what_it_meant() -> Result<()> {
    let directory = Scratch::new()?;
    let config = include_str!("../../released/config.toml");
    fs::write(directory.join("config"), config)?;
    fs::write(directory.join("key"), SECRET)?;
    fs::set_permissions(directory.join("key"), fs::Permissions::from_mode(0o600))?;
    let mut check = binaries::command(&Netns::new()?, "faircastctl check config")?;
    let understood = process::output(check.current_dir(&*directory))?;
    assert_keeps(include_str!("../../released/check.txt"), &understood);
    Ok(())
}
