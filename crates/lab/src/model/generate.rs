//! Random meshes: 5 to 100 routers on either radio, with cameras, calls, downloads, steady streams
//! and groups. Each flow alone fits its path, and where they meet they may not.

use std::f64::consts::TAU;

use fastrand::Rng;

use crate::paths::Tree;

/// Metres: the shortest and the longest link to the router that a new one is placed beside.
const SPACING: [f64; 2] = [130.0, 215.0];
/// Routes use no longer link.
const RANGE: f64 = 230.0;
const MAX_HOPS: usize = 5;
/// A few rates and groups, since each pair is a clip to encode.
const CAMERAS: [(u32, usize); 6] = [
    (250, 30),
    (1000, 30),
    (1000, 120),
    (2500, 30),
    (2500, 60),
    (4500, 30),
];

fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}

fn places(rng: &mut Rng) -> Vec<[f64; 2]> {
    let count = (5.0 * 20_f64.powf(rng.f64() * 1.05)).min(100.0) as usize;
    let mut places = vec![[0.0, 0.0]];
    while places.len() < count {
        let [x, y] = places[rng.usize(..places.len())];
        let (angle, metres) = (
            TAU * rng.f64(),
            SPACING[0] + (SPACING[1] - SPACING[0]) * rng.f64(),
        );
        let [x, y] = [x + metres * angle.cos(), y + metres * angle.sin()].map(f64::round);
        if places
            .iter()
            .all(|[a, b]| (a - x).hypot(b - y) >= SPACING[0])
        {
            places.push([x, y]);
        }
    }
    places
}

/// The `[radio]` table, and the kbit/s that one hop carries: of unicast, and of broadcasts.
fn radio(rng: &mut Rng) -> (String, [f64; 2]) {
    if rng.f64() < 0.3 {
        let (mbps, queue) = (pick(rng, [1.0, 2.0, 5.5, 11.0]), pick(rng, [20, 50, 200]));
        let table = format!("mbps = {mbps}\nqueue = {queue}\ncarrier_sense_dbm = -96");
        return (table, [1000.0 / (1.0 / mbps + 0.15), 850.0]);
    }
    let (speed, fading) = (pick(rng, [0.5, 1.0, 1.0, 2.0]), pick(rng, [0, 1, 1, 2]));
    let table = format!(
        "standard = \"n\"\nmcs = \"adaptive\"\nspeed = {speed}\nfading_db = {fading}\ncarrier_sense_dbm = -82"
    );
    (table, [18_000.0 * speed, 5000.0])
}

fn steady(rng: &mut Rng, kbps: f64) -> String {
    let bytes = if kbps < 400.0 {
        512
    } else {
        pick(rng, [1000, 1200, 1472])
    };
    let pps = (125.0 * kbps / f64::from(bytes)).round();
    format!(
        "pps = {pps}\nbytes = {bytes}\nlayers = {}",
        pick(rng, [1, 1, 3])
    )
}

fn flow(
    rng: &mut Rng,
    index: usize,
    places: &[[f64; 2]],
    [unicast, broadcast]: [f64; 2],
) -> String {
    let root = rng.usize(..places.len());
    let tree = Tree::new(places, RANGE, root);
    let mut paths = Vec::from_iter((0..places.len()).map(|node| Vec::from_iter(tree.path(node))));
    paths.retain(|path| (2..=MAX_HOPS + 1).contains(&path.len()));
    rng.shuffle(&mut paths);
    let (path, load) = (&paths[0], 0.25 + 0.6 * rng.f64());
    // Three hops in a row share their air.
    let kbps = load * unicast / (path.len() - 1).min(3) as f64;
    let cameras = CAMERAS
        .iter()
        .filter(|(rate, _)| (kbps / 2.5..kbps).contains(&f64::from(*rate)));
    let traffic = match (rng.usize(..10), rng.choice(Vec::from_iter(cameras))) {
        (0, _) => {
            let members = Vec::from_iter(paths.iter().take(3).map(|path| path[0]));
            let (relays, traffic) = (tree.relays(&members), steady(rng, load * broadcast / 5.0));
            return format!(
                "group = \"239.1.1.{}\"\nsource = {root}\nrelays = {relays:?}\nmembers = {members:?}\n{traffic}",
                index + 1
            );
        }
        (1, _) if unicast > 1500.0 => "pps = 50\nbytes = 172".into(),
        (2, _) => format!("tcp_kbps = {}", (kbps / 2.0).round()),
        (3..8, Some((kbps, gop))) => format!(
            "video_kbps = {kbps}\ngop = {gop}\nencrypted = {}",
            rng.bool()
        ),
        _ => steady(rng, kbps),
    };
    format!("path = {path:?}\n{traffic}")
}

/// As the text of its file.
pub fn scene(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let (places, (radio, capacity)) = (places(rng), radio(rng));
    let mut text = format!("nodes = {places:?}\n");
    if rng.f64() < 0.15 {
        text += &format!("routing = \"babel\"\nspeed = {}\n", pick(rng, [0.5, 1.5]));
    }
    text += &format!("\n[radio]\n{radio}\n");
    for index in 0..rng.usize(2..=4) + places.len() / 15 {
        text += &format!("\n[[flow]]\n{}\n", flow(rng, index, &places, capacity));
    }
    text
}

#[cfg(test)]
mod tests {
    use crate::scene::Scene;

    #[test]
    fn meshes_are_valid_and_of_every_size_and_radio() {
        let scenes =
            Vec::from_iter((0..100).map(|seed| Scene::parse("", &super::scene(seed)).unwrap()));
        let any = |test: fn(&Scene) -> bool| scenes.iter().any(test);
        assert!(any(|s| s.nodes.len() == 5) && any(|s| s.nodes.len() == 100));
        assert!(any(|s| s.radio.is_n()) && any(|s| !s.radio.is_n()) && any(|s| s.speed > 0.0));
    }
}
