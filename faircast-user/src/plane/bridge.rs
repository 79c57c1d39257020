//! What a bridge has learnt.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufReader, Read};

use faircast_common::Mac;

use super::links::Link;

/// `struct __fdb_entry`.
const ENTRY_LEN: usize = 16;

/// The addresses that lie beyond `port` for a frame that arrives by it: the bridge's own, and the
/// `most` that it has heard most lately on its other ports.
///
/// This reads sysfs, since netlink would also have each switch chip dump its table, which is slow.
pub fn hosts(port: &Link, bridge: &Link, most: usize) -> io::Result<BTreeSet<Mac>> {
    let folder = format!("/sys/class/net/{}/brport", port.name);
    let own = fs::read_to_string(format!("{folder}/port_no"))?;
    let own = u16::from_str_radix(own.trim().trim_start_matches("0x"), 16);
    let own = own.map_err(io::Error::other)?;

    let mut table = BufReader::new(File::open(format!("{folder}/bridge/brforward"))?);
    let (mut entry, mut heard) = ([0; ENTRY_LEN], Vec::new());
    while table.read_exact(&mut entry).is_ok() {
        let [a, b, c, d, e, f, low, is_local, age @ .., high, _, _, _] = entry;
        if is_local == 0 && u16::from_le_bytes([low, high]) != own {
            heard.push((u32::from_ne_bytes(age), [a, b, c, d, e, f]));
        }
    }
    heard.sort_unstable();
    let mut hosts = BTreeSet::from([bridge.mac]);
    for (_, host) in heard {
        if hosts.len() < most {
            hosts.insert(host);
        }
    }
    Ok(hosts)
}
