macro_rules! params { ($($n:ident = $v:expr),* $(,)?) => {
#[allow(dead_code)]
pub struct Params { $(pub $n: f32),* }
pub static P: std::sync::LazyLock<Params> = std::sync::LazyLock::new(|| Params { $($n: std::env::var(concat!("P_", stringify!($n))).map_or($v, |v| v.parse().unwrap())),* });
}}
params! {
 packets = 60.0, slowest = 3.0, standing = 0.014, waiting = 1.0, late = 0.2, overflow = 0.01, onset = 2.0, blame = 8.0,
 start = 0.55, rise = 0.04, fall = 0.005, power = 2.0, steady = 3.0, drain = 0.3, most_drain = 0.25, relief = 0.25, lend = 2.0, g = 0.3, h = 0.35, free = 16.0,
 trial = 6.0, margin = 0.05, memory = 30.0, near = 2.0, light = 0.25, clip = 1.5, clipdown = 3.0, knee = 0.5, follow = 0.02,
 fixed = 0.0, log = 0.0, a = 0.05, b = 0.3, c = 6.0, d = 0.33, e = 0.5, f = 0.5,
}
