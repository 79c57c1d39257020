//! The TCP throughput equation (RFC 5348, 3.1), with `b = 1` and `t_RTO = 4 R`.

/// `f(p)` in `X = s / (R * f(p))`. Its inverse is the window, in packets per RTT.
pub fn f(p: f64) -> f64 {
    (2.0 * p / 3.0).sqrt() + 12.0 * (3.0 * p / 8.0).sqrt() * p * (1.0 + 32.0 * p * p)
}

/// The loss event rate at which the equation allows `window` packets per RTT.
pub fn loss_event_rate(window: f64) -> f64 {
    // `f` is monotonic, and `p` spans many decades: bisect its logarithm.
    let (mut low, mut high) = (1e-9_f64, 1.0);
    for _ in 0..24 {
        let middle = (low * high).sqrt();
        if f(middle) * window < 1.0 {
            low = middle;
        } else {
            high = middle;
        }
    }
    high
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_reference_values_both_ways() {
        for (p, expected) in [
            (0.0001, 0.008172),
            (0.01, 0.089022),
            (0.05, 0.271305),
            (1.0, 243.316),
        ] {
            assert!((f(p) / expected - 1.0).abs() < 1e-4, "f({p}) = {}", f(p));
            assert!((loss_event_rate(1.0 / expected) / p - 1.0).abs() < 1e-3);
        }
    }
}
