//! Spans of time as the operator types them, and times as the operator's clock shows them.

use std::mem::MaybeUninit;

pub fn seconds(text: &str) -> Result<u32, &'static str> {
    let units = [("s", 1), ("m", 60), ("h", 3600), ("d", 86_400)];
    let read = |(unit, seconds)| {
        text.strip_suffix(unit)?
            .parse::<u32>()
            .ok()?
            .checked_mul(seconds)
    };
    let seconds = units
        .into_iter()
        .find_map(read)
        .filter(|&seconds| seconds > 0);
    seconds.ok_or("give a whole number above 0 and a unit, such as 90s, 10m, 2h or 1d")
}

/// Seconds since 1970 as a date and a time in this machine's zone.
pub fn local(time: u64) -> String {
    let mut fields = MaybeUninit::<libc::tm>::zeroed();
    // SAFETY: both pointers outlive the call, and zeroes are a valid `tm` even if it fails.
    let fields = unsafe {
        libc::localtime_r(&(time as _), fields.as_mut_ptr());
        fields.assume_init()
    };
    let (year, month, day) = (1900 + fields.tm_year, 1 + fields.tm_mon, fields.tm_mday);
    let (hour, minute, second) = (fields.tm_hour, fields.tm_min, fields.tm_sec);
    format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
}
