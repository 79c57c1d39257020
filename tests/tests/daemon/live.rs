//! The live page, in a browser on a router away from the bad hop.

use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result};
use faircast_tests::browser::Browser;
use faircast_tests::daemon::wait_until;
use faircast_tests::line::sh;
use faircast_tests::process::side_by_side;
use serde_json::json;

use crate::chain::{Chain, MARKUP};

const ADDRESS: &str = "127.0.0.1:9797";

#[test]
fn it_shows_a_distant_bottleneck_holds_still_and_knows_when_it_is_stale() -> Result<()> {
    let chain = Chain::new()?;
    chain.narrow()?;
    let mut browser = Browser::open(&chain.routers[2], &format!("http://{ADDRESS}/"))?;
    let phone = json!({"width": 375, "height": 667, "deviceScaleFactor": 1, "mobile": false});
    browser.call("Emulation.setDeviceMetricsOverride", phone)?;
    chain.with_traffic(|| {
        browser.read("#summary", "FairCast is enforcing.")?;
        browser.read("#summary", "can carry from gate to mast")?;
        browser.read("#graph .bottleneck", "bottleneck")?;
        let id = chain.camera_at(0)?["id"].take();
        let row = format!("a[href='#{}']", id.as_str().context("no id")?);
        browser.read(&row, "protected")?;

        browser.value(&format!("row = document.querySelector({row:?}); row.focus(); row.click()"))?;
        browser.read("#hops .poor", "gate → mast (bottleneck)")?;
        browser.read("#hops", MARKUP)?;
        browser.expect("!document.querySelector('img')")?;
        browser.expect("(box => box.top > 0 && box.bottom < innerHeight)(verdict.getBoundingClientRect())")?;
        browser.expect("document.documentElement.scrollWidth <= innerWidth")?;

        // A survey that ranks the flows the other way round moves no row from under the keyboard.
        browser.value("order = flows.innerHTML.match(/#\\w+/g).join(); state.mesh.flows.reverse(); draw()")?;
        browser.expect("document.activeElement == row && flows.innerHTML.match(/#\\w+/g).join().startsWith(order)")?;

        browser.read("#incidents", "the hop from gate to mast was a bottleneck")?;
        browser.expect("parseInt(plots.querySelector('b').textContent) > 0")?;
        browser.expect("document.activeElement == row")
    })?;
    browser.read("#verdict", "The flow has stopped.")?;

    browser.value("location.hash = ''")?;
    browser.expect("path.hidden && state.trend.points.length > 1")?;
    browser.point("#plots svg", 0.1)?;
    browser.expect("plots.textContent.includes(` at ${clock(state.trend.points[0].time)}`)")?;

    sh(
        &chain.routers[2],
        &format!("kill -STOP {}", chain.daemons[2].process.id()),
    )?;
    browser.read(".stale #status", "Not up to date since")
}

#[test]
fn any_number_of_viewers_leave_room_for_the_operator() -> Result<()> {
    let chain = Chain::new()?;
    let get = |path: &str| {
        let mut stream = chain.routers[2].enter(|| Ok(TcpStream::connect(ADDRESS)?))?;
        let mut answer = String::new();
        stream.write_all(format!("GET /live/{path} HTTP/1.1\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut answer)?;
        anyhow::Ok(answer)
    };
    chain.with_traffic(|| {
        wait_until("the camera is known", || Ok(!chain.camera_at(3)?.is_null()))?;
        // Each has picked a flow by another name.
        let names = [
            "10.0.0.1",
            "10.0.0.1:4000",
            "10.0.2.2",
            "10.0.2.2:5004",
            "10.0.2.2:9",
            "10.0.2.1",
        ];
        side_by_side(names, |name| {
            for path in ["mesh", "trend", &format!("trace/{name}")].repeat(5) {
                let answer = get(path)?;
                assert!(answer.starts_with("HTTP/1.1 200"), "{path}: {answer}");
            }
            Ok(())
        })?;
        chain.daemons[2].ctl("mesh").map(drop)
    })
}
