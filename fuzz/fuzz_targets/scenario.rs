//! The files that `faircast sim` reads.

#![no_main]

faircast_fuzz::target!([include_str!("../../docs/scenario.toml")], check);

fn check(file: &[u8]) {
    let _ = faircast_sim::parse_scenario("fuzz", &String::from_utf8_lossy(file), 0);
}
