use super::*;

/// Node 0 reaches node 4 through 1, 2 or 3.
const FAN: [(usize, usize); 6] = [(0, 1), (0, 2), (0, 3), (1, 4), (2, 4), (3, 4)];

/// Also returns the one relay that it has so far.
fn fan(seed: u64) -> (Mesh, usize) {
    let mut mesh = streaming(Mesh::new(seed, 5, &FAN, 0.0), [4]);
    mesh.run(20);
    let relays = Vec::from_iter(mesh.relays(VIDEO));
    assert_eq!(relays.len(), 1);
    mesh.nodes[4].starved.insert(VIDEO);
    (mesh, relays[0])
}

#[test]
fn a_starved_member_keeps_one_more_relay_until_it_is_well() {
    for seed in seeds() {
        let (mut mesh, first) = fan(seed);
        mesh.run(1);
        let both = mesh.relays(VIDEO);
        assert!(both.len() == 2 && both.contains(&first), "{both:?}");
        assert_eq!(mesh.time_until(|mesh| mesh.relays(VIDEO) != both), 60.0);
        mesh.nodes[4].starved.clear();
        mesh.run(2);
        assert_eq!(mesh.relays(VIDEO), [first].into());
    }
}

#[test]
fn lost_replies_do_not_end_a_second_path() {
    let mut short = 0;
    for seed in seeds() {
        let mut mesh = streaming(Mesh::new(seed, 4, &DIAMOND, 0.3), [3]);
        mesh.nodes[3].starved.insert(VIDEO);
        mesh.run(20);
        for _ in 0..200 {
            mesh.run(1);
            short += u64::from(mesh.relays(VIDEO).len() < 2);
        }
    }
    assert!(short < 10 * seeds().end, "{short} s");
}

#[test]
fn a_neighbour_that_is_too_old_or_dead_is_replaced() {
    for dead in [false, true] {
        for seed in seeds() {
            let (mut mesh, first) = fan(seed);
            mesh.run(10);
            let second = *mesh.relays(VIDEO).iter().find(|&&n| n != first).unwrap();
            (mesh.nodes[second].old, mesh.nodes[second].up) = (true, !dead);
            mesh.run(16);
            let third = 1 + 2 + 3 - first - second;
            assert_eq!(mesh.relays(VIDEO), [first, third].into());
        }
    }
}

/// Nine members have been served for a while, with every node starved.
fn all_starved(mesh: Mesh) -> Mesh {
    let mut mesh = streaming(mesh, 1..10);
    (mesh.nodes.iter_mut()).for_each(|node| node.starved = [VIDEO].into());
    mesh.run(30);
    mesh
}

#[test]
fn second_upstreams_do_not_keep_each_other_alive() {
    assert_prompt("leave, starved", |mesh| {
        let mut mesh = all_starved(mesh);
        mesh.nodes.iter_mut().for_each(|node| node.joined.clear());
        Some(mesh.time_until(|mesh| mesh.relays(VIDEO).is_empty()))
    });
}

#[test]
fn a_dead_relay_of_a_starved_group_is_replaced() {
    assert_prompt("dead relay, starved", |mesh| {
        without_a_relay(all_starved(mesh))
    });
}
