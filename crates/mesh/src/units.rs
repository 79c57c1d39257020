//! The law's quantities. Each adds to its like and scales by a number, and two of a kind make a ratio.

use std::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};
use std::time::Duration;

macro_rules! units {
    ($($(#[$doc:meta])* $unit:ident),*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
        pub struct $unit(pub f32);

        impl $unit {
            pub const ZERO: Self = Self(0.0);

            #[must_use]
            pub const fn min(self, other: Self) -> Self {
                Self(self.0.min(other.0))
            }

            #[must_use]
            pub const fn max(self, other: Self) -> Self {
                Self(self.0.max(other.0))
            }
        }

        impl From<$unit> for f32 {
            fn from(value: $unit) -> Self {
                value.0
            }
        }

        units!(@ $unit, Add<$unit>, add, $unit, |a, b| $unit(a + b.0));
        units!(@ $unit, Sub<$unit>, sub, $unit, |a, b| $unit(a - b.0));
        units!(@ $unit, Mul<f32>, mul, $unit, |a, b| $unit(a * b));
        units!(@ $unit, Div<f32>, div, $unit, |a, b| $unit(a / b));
        units!(@ $unit, Div<$unit>, div, f32, |a, b| a / b.0);

        impl AddAssign for $unit {
            fn add_assign(&mut self, other: Self) {
                self.0 += other.0;
            }
        }

        impl SubAssign for $unit {
            fn sub_assign(&mut self, other: Self) {
                self.0 -= other.0;
            }
        }
    )*};
    (@ $unit:ident, $operator:ident<$other:ty>, $method:ident, $output:ty, |$a:ident, $b:ident| $result:expr) => {
        impl $operator<$other> for $unit {
            type Output = $output;

            fn $method(self, $b: $other) -> $output {
                let $a = self.0;
                $result
            }
        }
    };
}

units!(
    /// A span of time, or a delay.
    Seconds,
    /// Time as a link counts it. A slow link takes longer to show anything.
    Beats,
    /// IP bytes a second.
    Rate,
    /// Seconds of air for a byte.
    Airtime
);

impl Seconds {
    pub fn between(then: Duration, now: Duration) -> Self {
        Self(now.saturating_sub(then).as_secs_f32())
    }
}

/// Moves `mean` towards a `value` that held for `elapsed`.
pub fn smooth<V, T>(mean: &mut V, value: V, elapsed: T, memory: T)
where
    V: Copy + AddAssign + Sub<Output = V> + Mul<f32, Output = V> + Div<f32, Output = V>,
    T: Into<f32>,
{
    let (elapsed, memory) = (elapsed.into(), memory.into());
    *mean += (value - *mean) * elapsed / (elapsed + memory);
}
