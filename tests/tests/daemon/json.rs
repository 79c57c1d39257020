//! What `faircastctl --json` prints, against its reference and against the release.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;
use std::net::UdpSocket;

use anyhow::Result;
use faircast::snapshot::Status;
use faircast_tests::daemon::wait_until;
use faircast_tests::process::side_by_side;
use serde_json::Value;

use crate::{Config, Forger, PACE, lone_router, meanwhile, metrics};

/// Every field by its path, such as `status.streams.name`, with a value that is not null if it has one.
fn flatten(path: &str, value: &Value, fields: &mut BTreeMap<String, Value>) {
    for item in value.as_array().into_iter().flatten() {
        flatten(path, item, fields);
    }
    for (name, value) in value.as_object().into_iter().flatten() {
        let path = format!("{path}.{name}");
        flatten(&path, value, fields);
        let known = fields.entry(path).or_default();
        if known.is_null() {
            *known = value.clone();
        }
    }
}

/// A heading has the paths of an object, and the first column below it the object's fields.
fn documented() -> BTreeSet<String> {
    let quoted = |text: &'static str| text.split('`').skip(1).step_by(2);
    let (mut objects, mut fields) = ("", BTreeSet::new());
    for line in include_str!("../../../docs/reference/json.md").lines() {
        objects = line.strip_prefix('#').unwrap_or(objects);
        let cell = line.strip_prefix('|').and_then(|row| row.split('|').next());
        for object in quoted(objects) {
            let names = quoted(cell.unwrap_or_default());
            fields.extend(names.map(|name| format!("{object}.{name}")));
        }
    }
    fields
}

/// Fails unless these are the fields that the reference gives for the views that `fits`.
fn assert_fields(printed: BTreeMap<String, Value>, fits: impl Fn(&str) -> bool) {
    let mut documented = documented();
    documented.retain(|path| path.split('.').next().is_some_and(&fits));
    let printed = BTreeSet::from_iter(printed.into_keys());
    let odd = Vec::from_iter(printed.symmetric_difference(&documented));
    assert!(
        odd.is_empty(),
        "docs/reference/json.md is wrong about {odd:?}"
    );
}

pub fn assert_documented(view: &str, answer: &Value) {
    let mut fields = BTreeMap::new();
    flatten(view, answer, &mut fields);
    assert_fields(fields, |other| other == view);
}

#[test]
fn it_has_the_fields_of_the_reference_and_of_the_release() -> Result<()> {
    let (netns, config) = (lone_router()?, Config::new(metrics::CONFIG)?);
    netns.ip("address add 10.0.0.1/24 dev wlan0
              neighbor add 10.0.0.2 lladdr 02:00:00:00:00:02 dev wlan0")?;
    // The forger shares the namespace, and so the address.
    netns.sysctl(&[("net.ipv4.conf.all.accept_local", "1")])?;
    let daemon = config.start(&netns, "--iface wlan0 --relay 239.1.2.3")?;
    let mut forger = Forger::new(&netns, "other")?;
    let socket = netns.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
    let mut rtp = [0x80; 500];
    wait_until("every list has an item", || {
        forger.complain()?;
        for to in ["10.0.0.2:9", "127.0.0.1:5004"].repeat(5) {
            socket.send_to(&rtp, to)?;
            rtp[3] = rtp[3].wrapping_add(to.starts_with("127").into());
        }
        let status = daemon.query("status")?;
        let lists = [
            "requests",
            "flows",
            "groups",
            "gateways/0/sources",
            "gateways/0/receivers",
        ];
        Ok(lists
            .iter()
            .all(|list| status.pointer(&format!("/{list}/0")).is_some()))
    })?;

    // The forger never answers, so that each question takes its full time.
    let mut new = BTreeMap::new();
    let keep_up = || {
        forger.complain()?;
        anyhow::Ok(socket.send_to(&rtp, "10.0.0.2:9")?)
    };
    let questions = [
        "mesh",
        "history",
        "trace 10.0.0.2",
        "prefer 10.0.0.2 --for 1h",
    ];
    let answers = meanwhile(PACE, keep_up, || {
        side_by_side(questions, |words| daemon.query(words))
    })?;
    for (view, answer) in ["mesh", "history", "trace", "prefer"]
        .into_iter()
        .zip(answers)
    {
        flatten(view, &answer, &mut new);
    }
    let advice = daemon.ctl("advise 10.0.0.2 --count 1")?;
    flatten("advise", &serde_json::from_str(&advice)?, &mut new);

    let released: Value = serde_json::from_str(include_str!("../../released/views.json"))?;
    serde_json::from_value::<Status>(released["status"].clone())?;
    let mut old = BTreeMap::new();
    for view in ["status", "flows", "neighbors", "doctor", "reload"] {
        flatten(view, &released[view], &mut old);
        flatten(view, &daemon.query(view)?, &mut new);
    }
    for (path, old) in old {
        let new = new.get(&path).expect(&path);
        let same = old.is_null() || new.is_null() || discriminant(&old) == discriminant(new);
        assert!(same, "{path} was {old}, and is {new}");
    }
    // A trial takes long, and its own test checks it.
    assert_fields(new, |view| view != "trial");
    Ok(())
}
