//! The config file: its encodings, its values, and the errors about it.

#![no_main]

use faircast::config::Config;

const EXAMPLE: &str = include_str!("../../docs/faircastd.toml");
const DENSE: &str = "interfaces = ['w0']\ntolerance = 0.5\nmetrics = '[::1]:9000'
multicast = { relay = ['239.1.1.1'], lan = ['e0'] }
class = [{ source = '10.0.0.0/8', port = '5-9', dscp = ['EF', 8], weight = 2, payload = 'h264' },
{ port = [1, '3-4'], priority = 'urgent', max_delay = '50ms' }]
send = [{ from = 'udp://127.0.0.1:1', to = 'a:2', cc = 'tfrc' }]
recv = [{ listen = '[::]:3', to = 'udp://localhost:4' }]
gateway = [{ listen = '[::]:6', to = ['10.0.0.1:8'] }]";

faircast_fuzz::target!(seeds(), check);

fn seeds() -> [Vec<u8>; 3] {
    let utf16 = "\u{feff}Mode = 'observe'\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    [
        EXAMPLE.replace("key", "").into(),
        DENSE.into(),
        utf16.collect(),
    ]
}

fn check(file: &[u8]) {
    // A `key_file` would have the fuzzer open whatever path it had made up.
    if String::from_utf8_lossy(file)
        .replace('\0', "")
        .contains("key")
    {
        return;
    }
    match Config::from_bytes(file) {
        Ok(config) => assert_eq!(
            config.describe_classes().count(),
            usize::from(config.classes().len)
        ),
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}
