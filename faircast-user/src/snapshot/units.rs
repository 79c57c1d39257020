//! Figures with their units, for people.

pub fn percent(share: f32) -> String {
    format!("{:.0}%", 100.0 * share)
}

pub fn millis(millis: f32) -> String {
    format!("{millis:.0} ms")
}

pub fn duration(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} min", seconds / 60),
        7200..172_800 => format!("{} h", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

pub fn seconds(seconds: f32) -> String {
    format!("{seconds:.1} s")
}
