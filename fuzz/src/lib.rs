//! What the fuzz targets share: seeds, and scripts for the parsers that have state behind them.

pub mod rtp;

use std::fs;
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Declares a target. Its seeds are written to its corpus as it starts, so that they come from the
/// real encoders and never go stale.
#[macro_export]
macro_rules! target {
    ($seeds:expr, $check:expr) => {
        libfuzzer_sys::fuzz_target!(
            init: $crate::sow(env!("CARGO_BIN_NAME"), $seeds),
            |input: &[u8]| { $check(input); }
        );
    };
}

pub fn sow(target: &str, seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("corpus")
        .join(target);
    fs::create_dir_all(&corpus).expect("the corpus is writable");
    for (number, seed) in seeds.into_iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus is writable");
    }
}

/// Parts one step from the next. Unlike a length, it survives a mutation that inserts bytes.
const MARK: [u8; 2] = [0xf5, 0x5f];

pub struct Step<'a> {
    /// What to do with the bytes; each target has its own meanings.
    pub action: u8,
    /// Since the script began.
    pub at: Duration,
    pub bytes: &'a [u8],
}

/// The step comes `pause` squared milliseconds after the one before, so up to a minute.
pub fn step(action: u8, pause: u8, bytes: &[u8]) -> Vec<u8> {
    [&[action, pause], bytes, &MARK].concat()
}

pub fn steps(mut script: &[u8]) -> impl Iterator<Item = Step<'_>> {
    let mut at = Duration::ZERO;
    std::iter::from_fn(move || {
        let (&[action, pause], rest) = script.split_first_chunk()?;
        let end = rest.windows(2).position(|pair| pair == MARK);
        let (bytes, rest) = rest.split_at(end.unwrap_or(rest.len()));
        script = rest.get(MARK.len()..).unwrap_or_default();
        at += Duration::from_millis(u64::from(pause).pow(2));
        Some(Step { action, at, bytes })
    })
}

/// Polls until there is nothing more, which must come about.
pub fn drain<T>(poll: impl FnMut() -> Option<T>) -> Vec<T> {
    const ENDLESS: usize = 100_000;
    let all: Vec<_> = std::iter::from_fn(poll).take(ENDLESS).collect();
    assert!(all.len() < ENDLESS, "a state machine spins");
    all
}

/// A snapshot must reach `faircastctl`. JSON has no NaN or infinity, so those do not come back.
pub fn assert_survives_json<T: Serialize + DeserializeOwned>(snapshot: T) {
    let json = serde_json::to_string(&snapshot).unwrap();
    serde_json::from_str::<T>(&json).expect(&json);
}
