//! The secret that two streams' ends, or a mesh's routers, share.

use std::io::{self, Read};
use std::path::Path;
use std::{fmt, fs};

use blake2::{Blake2s256, Digest};

use crate::invalid;

/// A pre-shared key.
#[derive(Clone, PartialEq, Eq)]
pub struct Key([u8; 32]);

impl Key {
    #[doc(hidden)]
    pub fn bytes(&self) -> &[u8; 32] {
        &self.0
    }

    const MIN_LEN: usize = 16;
    const MAX_LEN: usize = 4096;
    const HOW: &str = "make one with `head -c 32 /dev/urandom | sha256sum | head -c 64`";

    /// Derives a key from a secret of at least 16 bytes. The secret must be random: whoever
    /// records a handshake can test guesses at it offline.
    pub fn new(secret: &[u8]) -> io::Result<Self> {
        if !(Self::MIN_LEN..=Self::MAX_LEN).contains(&secret.len()) {
            let (min, max) = (Self::MIN_LEN, Self::MAX_LEN);
            return Err(invalid(format!(
                "a key must have {min} to {max} bytes: {}",
                Self::HOW
            )));
        }
        Ok(Self(
            Blake2s256::new()
                .chain_update("faircast key")
                .chain_update(secret)
                .finalize()
                .into(),
        ))
    }

    /// Reads the secret from a file, ignoring white space around it.
    pub fn from_file(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let mut secret = Vec::new();
        fs::File::open(path)
            .and_then(|file| file.take(2 * Self::MAX_LEN as u64).read_to_end(&mut secret))
            .map_err(|error| io::Error::new(error.kind(), format!("{error}: {}", Self::HOW)))
            .and_then(|_| Self::new(secret.trim_ascii()))
            .map_err(|error| {
                io::Error::new(
                    error.kind(),
                    format!("key file {}: {error}", path.display()),
                )
            })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}
