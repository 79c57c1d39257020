//! A request on the control socket.

#![no_main]

use faircast::control::Request;

faircast_fuzz::target!(["\"status\"\n", "\"flows\"", "{\"reload\":null}"], check);

fn check(line: &[u8]) {
    if let Ok(request) = Request::parse(line) {
        let sent = serde_json::to_vec(&request).unwrap();
        let again = serde_json::to_vec(&Request::parse(&sent).unwrap()).unwrap();
        assert_eq!(again, sent);
    }
}
