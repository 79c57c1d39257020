//! Reloading while packets flow.

use std::net::TcpListener;
use std::thread;

use anyhow::Result;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::Line;
use faircast_tests::traffic::Udp;

use crate::{Config, ROUTER, start};

/// Both ends of a stream, which every config keeps.
const STREAM: &str = "
    [[send]]
    from = 'udp://127.0.0.1:5000'
    to = '127.0.0.1:7000'
    [[recv]]
    listen = '127.0.0.1:7000'
    to = 'udp://127.0.0.1:6000'";

const GATEWAY: &str = "[[gateway]]\nlisten = '127.0.0.1:5004'\nguests = 1";

/// None of these lets the router drop, even if a busy machine looks congested.
fn good(round: usize, key: &str) -> String {
    let settings = match round % 3 {
        0 => "mode = 'observe'\nlaw = 'paper'\nmulticast.on_demand = true".to_owned(),
        1 => format!("tolerance = 0\nkey_file = {key}\naccept_unsigned = true"),
        _ => format!("tolerance = 0\nmetrics = '127.0.0.1:9797'\n{GATEWAY}"),
    };
    format!("{settings}\n[[class]]\nname = 'round-{round}'\n{STREAM}")
}

#[test]
fn reloads_lose_no_packet_and_a_bad_one_changes_nothing() -> Result<()> {
    let (line, config) = (Line::new()?, Config::new(&good(0, ""))?);
    let key = config.key("key", "0123456789abcdef")?;
    let hosts = [&line.source, &line.sink].map(|host| start(host, "--iface eth0 --mode observe"));
    let _hosts = hosts.into_iter().collect::<Result<Vec<_>>>()?;
    let mut router = config.start(&line.router, ROUTER)?;
    router.wait_for_neighbors(2)?;
    let _taken = line
        .router
        .enter(|| Ok(TcpListener::bind("127.0.0.1:9000")?))?;
    let bad = [
        ("tolerance = 2", "a tolerance is"),
        ("max_flows = 9", "cannot change"),
        ("metrics = '127.0.0.1:9000'", "cannot serve metrics"),
        ("key_file = '/none'", "key file /none"),
    ];
    let mut reload = || {
        for round in 1..=8 {
            let (mistake, refusal) = bad[round / 2 % bad.len()];
            config.set(&good(round, &key))?;
            match round % 2 {
                0 => drop(router.ctl("reload")?),
                _ => router.process.signal(libc::SIGHUP),
            }
            let class = format!("round-{round}");
            wait_until("flows are in the new class", || {
                Ok(router.ctl("flows --json")?.contains(&class))
            })?;

            config.set(&format!("{mistake}\n[[class]]\nname = 'bad'"))?;
            if round % 2 == 0 {
                let error = router.ctl("reload").unwrap_err().to_string();
                assert!(error.contains(refusal), "{error}");
            } else {
                router.process.signal(libc::SIGHUP);
                wait_until("the refusal is logged", || {
                    Ok(router.log()?.contains(refusal))
                })?;
            }
            thread::sleep(faircast_mesh::EPOCH);
            assert!(router.ctl("flows --json")?.contains(&class));
            let gateway = &router.query("status")?["gateways"][0];
            assert_eq!(gateway["listen"] == "127.0.0.1:5004", round % 3 == 2);
        }
        anyhow::Ok(())
    };

    let flows = Udp::both(&line)?;
    let delivered = thread::scope(|scope| {
        let reloads = scope.spawn(&mut reload);
        let mut delivered = 0;
        while !reloads.is_finished() {
            // Each must arrive, whole and in order.
            flows[delivered % 2].deliver(1 + delivered % 1400)?;
            delivered += 1;
        }
        reloads
            .join()
            .expect("the reloads pass")
            .map(|()| delivered)
    })?;
    println!("{delivered} packets");
    assert!(router.counter("stamped")? > 0 && router.counter("stripped")? > 0);
    assert_eq!(router.log()?.matches("attached to").count(), 2);
    assert_eq!(
        router.query("status")?["streams"][0]["sessions"],
        1,
        "the stream ran on"
    );
    Ok(())
}
