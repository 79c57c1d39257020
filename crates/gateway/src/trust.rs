//! What keeps a forged report from moving a stream.
//!
//! The gateway offers its X25519 key with a cookie for the address that it sends to. A client
//! answers with its own key and that cookie, and from then on seals each report with the shared
//! secret. So the seal shows who is asking, and the cookie that they are where they claim to be.
//! The answer names the client's own address too, or a stranger could have its cookie sealed by
//! passing it on.

use std::io;
use std::net::SocketAddr;

use blake2::{Blake2s256, Digest};
use faircast_base::Key;
use x25519_dalek::StaticSecret;

pub type PublicKey = [u8; 32];
pub type Tag = [u8; 8];
/// All of a state machine's randomness.
pub type Seed = [u8; 32];

/// A cookie is good for one or two of these, in seconds.
const COOKIE_PERIOD: f64 = 30.0;

pub fn random_seed() -> io::Result<Seed> {
    let mut seed = Seed::default();
    getrandom::fill(&mut seed)?;
    Ok(seed)
}

/// BLAKE2 has no length extension, so a secret first part makes this a MAC.
fn hash(parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Blake2s256::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize().into()
}

#[derive(Clone, Copy)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn tag(&self, before: &[u8], after: &[u8]) -> Tag {
        let digest = hash(&[&self.0, before, after]);
        std::array::from_fn(|index| digest[index])
    }

    /// Compares in one step, so that timing gives nothing away.
    pub fn made(&self, tag: Tag, before: &[u8], after: &[u8]) -> bool {
        u64::from_ne_bytes(self.tag(before, after)) == u64::from_ne_bytes(tag)
    }
}

pub struct Identity {
    private: StaticSecret,
    pub public: PublicKey,
    shared: [u8; 32],
    cookies: Secret,
}

impl Identity {
    /// Also returns a generator for what need not be secret.
    pub fn new(seed: Seed, key: Option<&Key>) -> (Self, fastrand::Rng) {
        let private = StaticSecret::from(hash(&[&seed, b"pair"]));
        let identity = Self {
            public: x25519_dalek::PublicKey::from(&private).to_bytes(),
            private,
            shared: key.map_or([0; 32], |key| *key.bytes()),
            cookies: Secret(hash(&[&seed, b"cookies"])),
        };
        let rng = u64::from_be_bytes(Secret(seed).tag(b"rng", b""));
        (identity, fastrand::Rng::with_seed(rng))
    }

    pub fn agree(&self, other: &PublicKey) -> Secret {
        let point = self.private.diffie_hellman(&(*other).into());
        Secret(hash(&[b"faircast gateway", &self.shared, point.as_bytes()]))
    }

    pub fn cookie(&self, now: f64, address: SocketAddr) -> Tag {
        let (period, address) = cookie_input(now, address);
        self.cookies.tag(&period, address.as_bytes())
    }

    pub fn gave(&self, now: f64, address: SocketAddr, cookie: Tag) -> bool {
        [now, now - COOKIE_PERIOD].into_iter().any(|time| {
            let (period, address) = cookie_input(time, address);
            self.cookies.made(cookie, &period, address.as_bytes())
        })
    }
}

fn cookie_input(now: f64, address: SocketAddr) -> ([u8; 8], String) {
    let period = (now / COOKIE_PERIOD).floor() as i64;
    (period.to_be_bytes(), address.to_string())
}
