mod mesh;
mod second;

use std::net::{Ipv4Addr, Ipv6Addr};

use self::mesh::{Mesh, key};
use super::*;

const VIDEO: IpAddr = IpAddr::V4(Ipv4Addr::new(239, 77, 0, 1));
const AUDIO: IpAddr = IpAddr::V6(Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 0x77));

/// Node 0 reaches node 3 through 1 or 2.
const DIAMOND: [(usize, usize); 4] = [(0, 1), (0, 2), (1, 3), (2, 3)];

/// Random graphs for each figure. More give the figures of the manual.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("FAIRCAST_SEEDS").map_or(4, |seeds| seeds.parse().unwrap())
}

/// Node 0 sends video to `members`.
fn streaming(mut mesh: Mesh, members: impl IntoIterator<Item = usize>) -> Mesh {
    mesh.nodes[0].sends.insert(VIDEO);
    for member in members {
        mesh.nodes[member].joined.insert(VIDEO);
    }
    mesh
}

fn is_served(mesh: &Mesh) -> bool {
    mesh.coverage(0, VIDEO) == 1.0
}

/// Times `trial` on random graphs. It must take under 10 s on all of them, or on nine in ten where
/// half of all reports are lost.
fn assert_prompt(name: &str, trial: impl Fn(Mesh) -> Option<f32>) {
    for (loss, share) in [(0.0, 1.0), (0.3, 1.0), (0.5, 0.9)] {
        let mut times: Vec<_> = seeds()
            .filter_map(|seed| trial(Mesh::random(seed, loss)))
            .collect();
        times.sort_by(f32::total_cmp);
        let prompt = times.partition_point(|&time| time <= 10.0);
        let (runs, median, worst) = (times.len(), times[times.len() / 2], times[times.len() - 1]);
        println!(
            "{name}, loss {loss}: median {median} s, worst {worst} s, {prompt}/{runs} in 10 s"
        );
        assert!(prompt >= (runs as f32 * share) as usize, "{times:?}");
    }
}

#[test]
fn a_new_source_reaches_its_members() {
    assert_prompt("start", |mesh| {
        Some(streaming(mesh, 1..10).time_until(is_served))
    });
}

#[test]
fn a_member_joins() {
    assert_prompt("join", |mut mesh| {
        mesh = streaming(mesh, []);
        mesh.run(20);
        assert_eq!(mesh.relays(VIDEO), [].into());
        mesh.nodes[1].joined.insert(VIDEO);
        Some(mesh.time_until(is_served))
    });
}

#[test]
fn the_members_leave() {
    assert_prompt("leave", |mut mesh| {
        mesh = streaming(mesh, 1..4);
        mesh.run(20);
        mesh.nodes.iter_mut().for_each(|node| node.joined.clear());
        Some(mesh.time_until(|mesh| mesh.relays(VIDEO).is_empty() && !mesh.is_requested(0, VIDEO)))
    });
}

/// The seconds that it takes to replace a relay, if there is one that is needed and can be replaced.
fn without_a_relay(mut mesh: Mesh) -> Option<f32> {
    mesh.relays(VIDEO).into_iter().find(|&relay| {
        mesh.nodes[relay].up = false;
        mesh.nodes[relay].up = !mesh.is_connected() || is_served(&mesh);
        !mesh.nodes[relay].up
    })?;
    Some(mesh.time_until(is_served))
}

#[test]
fn a_dead_relay_is_replaced() {
    assert_prompt("dead relay", |mut mesh| {
        mesh = streaming(mesh, 1..10);
        mesh.run(30);
        without_a_relay(mesh)
    });
}

#[test]
fn a_repair_survives_the_loss_of_every_first_notice() {
    // 0 reaches 3 through 1 and 2, or the long way round, through 5, 6, 7 and 4.
    let links = [
        (0, 1),
        (1, 2),
        (2, 3),
        (3, 4),
        (0, 5),
        (5, 6),
        (6, 7),
        (7, 4),
    ];
    for seed in seeds() {
        let mut mesh = streaming(Mesh::new(seed, 8, &links, 0.0), [3]);
        mesh.run(30);
        assert_eq!(mesh.relays(VIDEO), [1, 2].into());
        mesh.nodes[1].up = false;
        // Node 2 gives up on node 1 some 2.75 s after it begins to ask, every 0.35 s or less.
        mesh.time_until(|mesh| mesh.nodes[2].odmrp.trees.values().all(Tree::is_asking));
        mesh.run(2);
        mesh.set_loss(2, 3, 1.0);
        mesh.run(3);
        mesh.set_loss(2, 3, 0.0);
        assert!(mesh.time_until(is_served) <= 2.0, "seed {seed}");
    }
}

#[test]
fn a_restarted_source_finds_a_new_member() {
    assert_prompt("restart", |mut mesh| {
        mesh = streaming(mesh, 1..4);
        mesh.run(20);
        mesh.restart(0);
        mesh.nodes[4].joined.insert(VIDEO);
        Some(mesh.time_until(is_served))
    });
}

#[test]
fn two_groups_are_served_steadily_and_cheaply() {
    const SECONDS: u32 = 60;
    // Under heavy loss the changes of relay vary too much between graphs to judge by a few.
    let graphs = seeds().end.max(40);
    for (loss, least_coverage, most_changes, most_reports) in [
        (0.0, 1.0, 2.0, 15.0),
        (0.3, 0.995, 3.0, 19.0),
        (0.5, 0.98, 10.0, 28.0),
    ] {
        let [
            mut coverage,
            mut relays,
            mut changes,
            mut reports,
            mut bytes,
        ] = [0.0; 5];
        for seed in 0..graphs {
            let mut mesh = streaming(Mesh::random(seed, loss), 1..10);
            mesh.nodes[10].sends.insert(AUDIO);
            (11..14).for_each(|i| mesh.nodes[i].joined = [AUDIO].into());
            mesh.run(30);
            (mesh.nodes.iter_mut()).for_each(|node| (node.reports, node.bytes) = (0, 0));
            for _ in 0..SECONDS {
                let before = mesh.relays(VIDEO);
                mesh.run(1);
                let after = mesh.relays(VIDEO);
                coverage += f64::from(mesh.coverage(0, VIDEO) + mesh.coverage(10, AUDIO)) / 2.0;
                relays += after.len() as f64;
                changes += after.difference(&before).count() as f64 * 60.0;
            }
            reports += f64::from(mesh.reports());
            bytes += mesh.nodes.iter().map(|node| node.bytes).sum::<usize>() as f64;
        }
        let size = bytes / reports;
        let [coverage, relays, changes, reports] = [coverage, relays, changes, reports]
            .map(|sum| sum / f64::from(SECONDS) / graphs as f64);
        println!(
            "steady, loss {loss}: coverage {coverage:.4}, {relays:.1} video relays, {changes:.1} \
             new a minute, {reports:.1} reports/s with {size:.0} bytes of records"
        );
        assert!(coverage >= least_coverage && relays < 10.0);
        assert!(changes <= most_changes && reports <= most_reports);
    }
}

#[test]
fn a_relay_says_no_more_for_many_members_than_for_one() {
    let reports = |members: usize| {
        let links: Vec<_> = (0..members + 2)
            .filter(|&i| i != 1)
            .map(|i| (1, i))
            .collect();
        let mut mesh = streaming(Mesh::new(1, members + 2, &links, 0.0), 2..members + 2);
        mesh.run(120);
        assert!(is_served(&mesh));
        (mesh.nodes[1].reports, mesh.nodes[1].bytes)
    };
    let (one, many) = (reports(1), reports(60));
    assert!(
        many.0 <= one.0 + 5 && many.1 <= one.1 + 100,
        "{one:?} {many:?}"
    );
}

#[test]
fn members_come_to_share_a_relay() {
    let links = [&DIAMOND[..], &[(2, 4)]].concat();
    for seed in seeds() {
        let mut mesh = streaming(Mesh::new(seed, 5, &links, 0.0), [3, 4]);
        mesh.run(20);
        assert_eq!(mesh.relays(VIDEO), [2].into());
    }
}

#[test]
fn a_one_way_or_poor_link_is_avoided() {
    for (from, to, loss) in [(3, 1, 1.0), (1, 3, 0.8)] {
        for seed in seeds() {
            let mut mesh = streaming(Mesh::new(seed, 4, &DIAMOND, 0.0), [3]);
            mesh.set_loss(from, to, loss);
            mesh.run(120);
            assert_eq!(mesh.relays(VIDEO), [2].into(), "seed {seed}, loss {loss}");
        }
    }
}

#[test]
fn the_mesh_falls_silent_after_its_source() {
    for crash in [false, true] {
        for seed in seeds() {
            let mut mesh = streaming(Mesh::random(seed, 0.3), 1..10);
            mesh.run(10);
            mesh.nodes[0].sends.clear();
            mesh.nodes[0].up = !crash;
            mesh.run(80);
            let reports = mesh.reports();
            mesh.run(100);
            assert_eq!((mesh.reports(), mesh.relays(VIDEO)), (reports, [].into()));
            assert!(mesh.nodes.iter().all(|node| node.odmrp.trees.is_empty()));
        }
    }
}

#[test]
fn a_source_resumes_after_any_pause() {
    for pause in [5, 17, 40, 100, 200] {
        let mut mesh = streaming(Mesh::new(pause, 4, &DIAMOND, 0.0), [3]);
        mesh.run(10);
        mesh.nodes[0].sends.clear();
        mesh.run(pause);
        mesh.nodes[0].sends.insert(VIDEO);
        assert!(mesh.time_until(is_served) <= 1.0, "after {pause} s");
    }
}

#[test]
fn a_babbling_neighbour_costs_bounded_memory_and_airtime() {
    let mut mesh = streaming(Mesh::new(1, 4, &DIAMOND, 0.0), [3]);
    mesh.run(5);
    let mut rng = Rng::with_seed(1);
    let source = mesh.nodes[0].odmrp.sources.get_mut(&VIDEO).unwrap();
    let (_, valid) = source.speak(mesh.now, &mut rng).encode();
    for _ in 0..240 {
        for _ in 0..100 {
            let mut body = [&valid[..], &[0; 8]].concat();
            (0..2).for_each(|_| body[rng.usize(..valid.len())] = rng.u8(..));
            let (kind, from) = (rng.u8(3..=4), key(rng.usize(10..1000)));
            (mesh.nodes[1].odmrp).receive(mesh.now, from, Record { kind, body: &body });
        }
        mesh.step();
    }
    let node = &mesh.nodes[1];
    assert_eq!(node.odmrp.trees.len(), MAX_TREES);
    assert!((node.odmrp.trees.values()).all(|tree| tree.offers() <= offer::MAX_OFFERS));
    assert!(node.reports <= 2 * 65 + 21 && node.bytes <= node.reports as usize * 900);
    mesh.run(60);
    assert!(is_served(&mesh));
}

#[test]
fn groups_that_nobody_wants_make_way_for_one_that_is_wanted() {
    let mut mesh = Mesh::new(1, 3, &[(0, 1), (1, 2)], 0.1);
    let unwanted = |number| IpAddr::from([239, 9, 0, number]);
    mesh.nodes[0].sends.extend((0..60).map(unwanted));
    mesh.run(20);
    assert!(mesh.nodes[0].odmrp.waiting() >= 60 - turns::MAX_SOURCES);
    mesh = streaming(mesh, [2]);
    assert!(mesh.time_until(is_served) < 10.0);
    for _ in 0..60 {
        mesh.run(1);
        assert!(is_served(&mesh));
    }
    // One that was passed over is found when its turn comes again.
    mesh.nodes[2].joined.insert(unwanted(0));
    assert!(mesh.time_until(|mesh| mesh.coverage(0, unwanted(0)) == 1.0) < 30.0);
}
