//! Random meshes: 5 to 100 routers on either radio, with everyday traffic that comes and goes.
//! Each flow alone fits its path, and where they meet they may not.

use std::f64::consts::TAU;
use std::ops::Range;

use fastrand::Rng;

use crate::paths::Tree;

/// Metres: the shortest and the longest link to the router that a new one is placed beside.
const SPACING: [f64; 2] = [130.0, 215.0];
/// Routes use no longer link.
const RANGE: f64 = 230.0;
const MAX_HOPS: usize = 5;
/// The share of 802.11n meshes that has each quirk.
const QUIRKY: f64 = 0.2;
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

/// What one hop carries, in kbit/s, and the seconds that count.
struct Air {
    unicast: f64,
    broadcast: f64,
    seconds: Range<u32>,
}

/// With the `[radio]` table.
fn radio(rng: &mut Rng) -> (Air, String) {
    if rng.f64() < 0.3 {
        let (mbps, queue) = (pick(rng, [1.0, 2.0, 5.5, 11.0]), pick(rng, [20, 50, 200]));
        let air = Air {
            unicast: 1000.0 / (1.0 / mbps + 0.15),
            broadcast: 850.0,
            seconds: 30..70,
        };
        return (
            air,
            format!("mbps = {mbps}\nqueue = {queue}\ncarrier_sense_dbm = -96"),
        );
    }
    let (speed, fading) = (pick(rng, [0.5, 1.0, 1.0, 2.0]), pick(rng, [0, 1, 1, 2]));
    let mut table = format!(
        "standard = \"n\"\nmcs = \"adaptive\"\nspeed = {speed}\nfading_db = {fading}\ncarrier_sense_dbm = -82"
    );
    let quirks = ["\necn = false", "\npriority = false", "\nrts = true"];
    table.extend(quirks.into_iter().filter(|_| rng.f64() < QUIRKY));
    let air = Air {
        unicast: 18_000.0 * speed,
        broadcast: 5000.0,
        seconds: 10..40,
    };
    (air, table)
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

/// One whose rate is at most `kbps`, and not far below.
fn camera(rng: &mut Rng, kbps: f64) -> Option<String> {
    let fits = |(rate, _): &(u32, usize)| (kbps / 2.5..kbps).contains(&f64::from(*rate));
    let (kbps, gop) = rng.choice(Vec::from_iter(CAMERAS.into_iter().filter(fits)))?;
    Some(format!("video_kbps = {kbps}\ngop = {gop}"))
}

/// Traffic for a path that has `kbps` to spare.
fn unicast(rng: &mut Rng, kbps: f64) -> String {
    match (rng.usize(..20), camera(rng, kbps)) {
        (0..2, _) if kbps > 200.0 => "pps = 50\nbytes = 172\ndeadline = 0.25".into(),
        (0..4, _) => {
            let pps = pick(rng, [20.0, 100.0, 300.0_f64]).min((kbps / 8.0).ceil());
            format!("pps = {pps}\nbytes = 20\nmax_bytes = 280\ndeadline = 0.5")
        }
        (4..8, _) => format!(
            "tcp_kbps = {}\nconnections = {}\ncongestion = {:?}",
            (kbps / 2.0).round(),
            pick(rng, [1, 1, 4]),
            pick(rng, ["cubic", "cubic", "bbr"]),
        ),
        // A page takes about half a second of the path.
        (8..10, _) => format!(
            "page_kb = {}\ndeadline = 2",
            (kbps / 16.0).min(300.0).ceil()
        ),
        (10..14, Some(camera)) => format!("{camera}\nencrypted = {}", rng.bool()),
        (14..17, Some(camera)) => format!("{camera}\nover = \"tcp\"\ndeadline = 1"),
        (17, Some(camera)) => format!("{camera}\nover = \"srt\"\ndeadline = 0.8"),
        _ => steady(rng, kbps),
    }
}

fn flow(rng: &mut Rng, index: usize, places: &[[f64; 2]], air: &Air) -> String {
    let root = rng.usize(..places.len());
    let tree = Tree::new(places, RANGE, root);
    let mut paths = Vec::from_iter((0..places.len()).map(|node| Vec::from_iter(tree.path(node))));
    paths.retain(|path| (2..=MAX_HOPS + 1).contains(&path.len()));
    rng.shuffle(&mut paths);
    let (path, load) = (&paths[0], 0.25 + 0.6 * rng.f64());
    if rng.f64() < 0.1 {
        let members = Vec::from_iter(paths.iter().take(3).map(|path| path[0]));
        let (relays, traffic) = (
            tree.relays(&members),
            steady(rng, load * air.broadcast / 5.0),
        );
        return format!(
            "group = \"239.1.1.{}\"\nsource = {root}\nrelays = {relays:?}\nmembers = {members:?}\n{traffic}",
            index + 1
        );
    }
    // Three hops in a row share their air.
    let kbps = load * air.unicast / (path.len() - 1).min(3) as f64;
    format!("path = {path:?}\n{}", unicast(rng, kbps))
}

/// Two flows in five start or stop within the seconds that count, and have a quarter of them at least.
fn times(rng: &mut Rng, Range { start, end }: Range<u32>) -> String {
    let least = (end - start) / 4;
    let from = rng.u32(start..end - least);
    let until = rng.u32(from + least..end);
    match rng.usize(..10) {
        0 => format!("start = {from}\n"),
        1 => format!("stop = {until}\n"),
        2 | 3 => format!("start = {from}\nstop = {until}\n"),
        _ => String::new(),
    }
}

/// As the text of its file.
pub fn scene(seed: u64) -> String {
    let rng = &mut Rng::with_seed(seed);
    let (places, (air, radio)) = (places(rng), radio(rng));
    let mut text = format!("nodes = {places:?}\n");
    if rng.f64() < 0.15 {
        text += &format!("routing = \"babel\"\nspeed = {}\n", pick(rng, [0.5, 1.5]));
    }
    text += &format!("\n[radio]\n{radio}\n");
    for index in 0..rng.usize(3..=5) + places.len() / 15 {
        text += &format!("\n[[flow]]\n{}\n", flow(rng, index, &places, &air));
        text += &times(rng, air.seconds.clone());
    }
    text
}

#[cfg(test)]
mod tests {
    use crate::scene::{Flow, Scene};

    #[test]
    fn meshes_are_valid_and_of_every_size_and_radio() {
        let scenes =
            Vec::from_iter((0..100).map(|seed| Scene::parse("", &super::scene(seed)).unwrap()));
        let any = |test: fn(&Scene) -> bool| scenes.iter().any(test);
        assert!(any(|s| s.nodes.len() == 5) && any(|s| s.nodes.len() == 100));
        assert!(any(|s| s.radio.is_n()) && any(|s| !s.radio.is_n()) && any(|s| s.speed > 0.0));
        assert!(any(|s| s.radio.quirks.rts) && any(|s| s.radio.quirks.no_ecn));
        let any = |test: fn(&Flow) -> bool| scenes.iter().flat_map(|s| &s.flows).any(test);
        assert!(any(|f| f.camera().is_some() && f.traffic.is_tcp()) && any(|f| f.stop.is_some()));
    }
}
