use std::fs;
use std::path::PathBuf;

use super::file::SLOTS;
use super::*;

const WALL: u64 = 1_800_000_000;
const BARN: Peer = Peer {
    mac: [2; 6],
    address: None,
};

/// A history, and its clocks.
#[derive(Default)]
struct Router {
    history: History,
    now: Duration,
    neighbors: Vec<Peer>,
    clock_is_set: bool,
}

impl Router {
    fn new(file: Option<&File>) -> Self {
        let mut router = Self {
            clock_is_set: true,
            ..Self::default()
        };
        file.inspect(|file| router.history.keep_in(&file.0).unwrap());
        router
    }

    fn run(&mut self, seconds: u32, troubles: &[Record]) {
        for _ in 0..seconds {
            self.now += Duration::from_secs(1);
            let wall = self.now.as_secs() + WALL * u64::from(self.clock_is_set);
            let neighbors = self.neighbors.iter().map(|&peer| (peer, self.now));
            (self.history).update(self.now, wall, troubles.to_vec(), neighbors.collect());
        }
    }

    fn of(&self, kind: Kind) -> Vec<Record> {
        let mut records = self.history.between(self.now, u32::MAX, 0);
        records.retain(|record| record.kind == kind);
        records
    }
}

struct File(PathBuf);

impl File {
    fn new(name: &str) -> Self {
        Self(std::env::temp_dir().join(format!("faircast-{name}-{}", std::process::id())))
    }
}

impl Drop for File {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}

/// Of the longest kind.
fn loss(port: u16, share: f32) -> Record {
    let end = |port| ([0xfd00, 0, 0, 0, 0, 0, 0, 1], port).into();
    let peer = Peer {
        address: Some([0xfe80; 8].into()),
        ..BARN
    };
    Record {
        flow: Some([end(u16::MAX), end(port)]),
        cause: Some(crate::snapshot::mesh::Harm::Queue),
        share: Some(share),
        delay_ms: Some(0.0),
        frames: Some(Frames {
            shown: 1.0 - share,
            longest_freeze_s: 1.0,
        }),
        ..Record::new(Kind::Suffered, Some(peer))
    }
}

#[test]
fn a_trouble_that_flickers_is_one_incident_and_a_blip_is_none() {
    let mut router = Router::new(None);
    router.run(2, &[loss(1, 0.9)]);
    router.run(60, &[]);
    for share in [0.25, 0.75] {
        router.run(10, &[loss(2, share)]);
        router.run(10, &[]);
    }
    assert!(router.of(Kind::Suffered)[0].ongoing);
    router.run(100, &[]);
    let [record] = &router.of(Kind::Suffered)[..] else {
        panic!("not one incident");
    };
    assert_eq!(
        (record.time, record.seconds, record.ongoing),
        (139, 30, false)
    );
    assert!((record.share.unwrap() - 0.5).abs() < 0.01);
    let count = |since, until| router.history.between(router.now, since, until).len();
    assert_eq!([count(100, 0), count(120, 0), count(150, 140)], [0, 1, 0]);
}

#[test]
fn a_neighbour_is_missed_until_it_is_back() {
    let mut router = Router::new(None);
    router.neighbors = vec![BARN];
    router.run(60, &[]);
    assert_eq!(router.of(Kind::Came), []);
    for (present, came) in [(false, 0), (true, 1), (false, 1)] {
        router.neighbors = Vec::from_iter(present.then_some(BARN));
        router.run(60, &[]);
        let missing = router.history.missing(router.now);
        assert_eq!(missing.len(), usize::from(!present));
        assert!(missing.iter().all(|record| record.time == 60));
        assert_eq!(router.of(Kind::Came).len(), came);
    }
}

#[test]
fn trifles_neither_swell_it_nor_push_out_an_outage() {
    let file = File::new("trifles");
    let mut router = Router::new(Some(&file));
    router.run(600, &[loss(0, 0.8)]);
    for round in 0..100 {
        router.run(
            4,
            &Vec::from_iter((1..=40).map(|n| loss(40 * round + n, 0.1))),
        );
        router.run(30, &[]);
    }
    router.history.close(router.now);
    let records = router.history.between(router.now, u32::MAX, 0);
    assert_eq!((records.len(), records[0].seconds), (SLOTS, 600));
    assert!(
        records.iter().any(|r| r.flow == loss(4000, 0.1).flow),
        "the latest is kept"
    );
    assert_eq!(fs::metadata(&file.0).unwrap().len(), 128 << 10);
    assert!(router.history.unlogged > 0);
}

#[test]
fn endless_news_is_written_once_in_ten_minutes() {
    let (file, mut store) = (File::new("flash"), Store::default());
    store.open(&file.0).unwrap();
    let slot = store.make_room(Duration::ZERO);
    let writes = (0..7200).map(Duration::from_secs).filter(|&now| {
        store.put(now, slot, loss(1, 0.5));
        store.wait();
        store.save(now)
    });
    assert_eq!(writes.count(), 8 + 11);
}

#[test]
fn incidents_move_with_a_clock_that_is_set() {
    let mut router = Router::default();
    router.run(10, &[loss(1, 0.5)]);
    router.run(40, &[]);
    router.clock_is_set = true;
    router.run(1, &[]);
    assert_eq!(router.of(Kind::Suffered)[0].time, 50);
}

#[test]
fn a_power_cut_or_a_torn_write_costs_only_what_was_being_written() {
    let file = File::new("torn");
    let mut router = Router::new(Some(&file));
    router.run(30, &[loss(1, 0.5), loss(2, 0.5)]);
    router.history.store.wait();
    drop(router);
    let whole = fs::read(&file.0).unwrap();
    let survivors = |bytes: &[u8]| {
        fs::write(&file.0, bytes).unwrap();
        let router = Router::new(Some(&file));
        assert!(router.history.store.records().all(|record| !record.ongoing));
        router.history.store.records().count()
    };
    assert_eq!(survivors(&whole), 3);
    for len in 0..whole.len() {
        assert_eq!(survivors(&whole[..len]), (len / 128).saturating_sub(1));
    }
    for at in 128..whole.len() {
        let mut torn = whole.clone();
        torn[at] ^= 0x10;
        assert_eq!(survivors(&torn), 2);
    }
}

#[test]
fn a_file_that_it_cannot_read_is_named_and_left_alone() {
    let file = File::new("foreign");
    for (text, cause) in [
        ("faircast history 2\n", "of version 2"),
        ("interfaces = []\n", "not a history file"),
    ] {
        fs::write(&file.0, text).unwrap();
        let mut history = History::default();
        assert!(history.keep_in(&file.0).is_err());
        history.close(Duration::ZERO);
        assert!(history.trouble().unwrap().contains(cause));
        assert_eq!(fs::read_to_string(&file.0).unwrap(), text);
    }
}
