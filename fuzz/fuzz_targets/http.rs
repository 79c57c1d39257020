//! A request for the metrics.

#![no_main]

use faircast::agent::metrics::http::{Route, route};

faircast_fuzz::target!(
    [
        "GET /metrics?a HTTP/1.1\r\nHost: b\r\n\r\n",
        "HEAD / HTTP/1.0\n\n"
    ],
    check
);

fn check(request: &[u8]) {
    let whole = route(request);
    if let Some(Route::Metrics { .. }) = whole {
        assert!(
            request.trim_ascii().starts_with(b"GET /")
                || request.trim_ascii().starts_with(b"HEAD /")
        );
    }
    // However TCP cuts it up, the answer is the same.
    let early = route(&request[..request.len() / 2]);
    assert!(early.is_none() || early == whole);
}
