//! The history's file: a header, and then one slot for each record, which is written in place.
//!
//! So the file cannot outgrow its slots, is never rewritten whole, and needs no right to its
//! directory. Each slot has a checksum, and a torn write costs only the records that it was writing.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use faircast_common::tuple::mix;

use super::record::Record;

/// Bytes of the header and of each record. One of IPv6 takes under 110.
const SLOT: usize = 128;
/// With the header, 128 KiB.
pub const SLOTS: usize = 1023;
const NAME: &str = "faircast history ";
const VERSION: &str = "1";

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let digest = bytes.iter().fold(1, |sum, &byte| mix(sum, byte.into()));
    (digest as u32).to_be_bytes()
}

fn decode(slot: &[u8]) -> Option<Record> {
    let (sum, body) = slot.split_first_chunk()?;
    postcard::from_bytes(body)
        .ok()
        .filter(|_| *sum == checksum(body))
}

/// Makes the file if there is none. Gives what each slot holds.
pub fn open(path: &Path) -> Result<(File, Vec<Option<Record>>)> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o640);
    let file = options.custom_flags(libc::O_NONBLOCK).open(path)?;
    ensure!(file.metadata()?.is_file(), "it is not a plain file");
    file.try_lock().context("another faircastd writes to it")?;
    let mut bytes = Vec::new();
    (&file)
        .take((SLOT * (1 + SLOTS)) as u64)
        .read_to_end(&mut bytes)?;

    let header = format!("{NAME}{VERSION}\n");
    let found = String::from_utf8_lossy(&bytes[..bytes.len().min(SLOT)]);
    match found.trim_end_matches('\0') {
        found if found == header => {}
        // New, or torn as it was made. Another program's file may begin with zeroes too.
        found if header.starts_with(found) && bytes.iter().skip(SLOT).all(|&byte| byte == 0) => {
            file.write_all_at(header.as_bytes(), 0)?;
        }
        found => match found
            .strip_prefix(NAME)
            .and_then(|rest| rest.lines().next())
        {
            Some(version) => {
                bail!("it is of version {version}, and this faircastd reads {VERSION}")
            }
            None => bail!("it is not a history file, and is left as it is; name another"),
        },
    }
    Ok((file, bytes.chunks(SLOT).skip(1).map(decode).collect()))
}

/// Returns once they are on the disk.
pub fn write(file: &File, records: &[(usize, Record)]) -> io::Result<()> {
    for (index, record) in records {
        let mut slot = [0; SLOT];
        let (sum, body) = slot.split_at_mut(4);
        let encoded = postcard::to_allocvec(record).map_err(|_| io::ErrorKind::InvalidData)?;
        io::Write::write_all(&mut &mut *body, &encoded)?;
        sum.copy_from_slice(&checksum(body));
        file.write_all_at(&slot, (SLOT * (1 + index)) as u64)?;
    }
    file.sync_data()
}
