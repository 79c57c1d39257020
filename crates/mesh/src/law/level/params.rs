//! Every parameter of the `level` law.

macro_rules! params { ($($n:ident = $v:expr),* $(,)?) => {
pub struct Params { $(pub $n: f32),* }
pub static P: std::sync::LazyLock<Params> = std::sync::LazyLock::new(|| Params { $($n: std::env::var(concat!("P_", stringify!($n))).map_or($v, |v| v.parse().unwrap())),* });
}}
params! {
 target = 0.07, path_hops = 4.0, packets = 60.0, slowest = 3.0, backlog = 3.0,
 start = 0.45, most_drain = 0.2, loss_gain = 0.02, smooth = 0.5,
 follow = 0.02, deadline = 0.35, empty = 0.2, patience = 0.75, probe = 0.01, doubling = 0.25,
 growth = 6.0, free = 16.0, trial = 10.0, margin = 0.05, backoff = 30.0, near = 2.0, light = 0.25,
 lend = 1.0, voice = 1.0, log = 0.0, news = 0.01, guard = 1.0, onset = 1.0, memory = 30.0, fixed = 0.0, drain = 0.4, stride = 0.08, least = 0.012, calming = 4.0, steady = 3.0, up = 3.0, waits = 0.5, ease = 4.0, knee = 1.0, first = 0.33, shrink = 0.4, rise = 2.0, rise_most = 0.04,  a=0.5, b=0.0, c=0.0,
}
