//! Numbers with an exponent of their own, which neither overflow nor underflow.

use std::ops::{Add, Mul};

/// The bits that one step of the exponent stands for.
const STEP_BITS: i64 = 512;
const STEP: f64 = f64::from_bits((1023 + STEP_BITS as u64) << 52);
const HALF_STEP: f64 = f64::from_bits((1023 + STEP_BITS as u64 / 2) << 52);

/// `mantissa × 2^(512 steps)`. The mantissa is zero, not finite, or within 2^±256, so a product of
/// two cannot leave the range of a double.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wide {
    mantissa: f64,
    steps: i64,
}

impl Wide {
    #[inline]
    fn normalised(mut mantissa: f64, mut steps: i64) -> Self {
        while mantissa.abs() > HALF_STEP && mantissa.is_finite() {
            (mantissa, steps) = (mantissa / STEP, steps + 1);
        }
        while mantissa.abs() < 1.0 / HALF_STEP && mantissa != 0.0 {
            (mantissa, steps) = (mantissa * STEP, steps - 1);
        }
        Self { mantissa, steps }
    }

    pub fn is_zero(self) -> bool {
        self.mantissa == 0.0
    }

    /// (m, e) with the value m × 2^e.
    pub fn parts(self) -> (f64, i64) {
        (self.mantissa, self.steps * STEP_BITS)
    }

    /// The nearest double, which may be infinite or zero.
    pub fn to_f64(self) -> f64 {
        libm::scalbn(self.mantissa, (self.steps.clamp(-4, 4) * STEP_BITS) as i32)
    }

    pub fn log10(self) -> f64 {
        self.mantissa.abs().log10() + (self.steps * STEP_BITS) as f64 * std::f64::consts::LOG10_2
    }

    pub fn norm(values: &[Wide]) -> Wide {
        let square = values.iter().fold(Wide::default(), |sum, &value| sum + value * value);
        let odd = if square.steps.rem_euclid(2) == 1 { HALF_STEP } else { 1.0 };
        Self::normalised(square.mantissa.sqrt() * odd, square.steps.div_euclid(2))
    }
}

impl From<f64> for Wide {
    #[inline]
    fn from(value: f64) -> Self {
        Self::normalised(value, 0)
    }
}

/// Zero times anything is zero, as in the guarded chain rule.
impl Mul for Wide {
    type Output = Wide;

    #[inline]
    fn mul(self, other: Wide) -> Wide {
        if self.is_zero() || other.is_zero() {
            return Wide::default();
        }
        Self::normalised(self.mantissa * other.mantissa, self.steps + other.steps)
    }
}

impl Add for Wide {
    type Output = Wide;

    #[inline]
    fn add(self, other: Wide) -> Wide {
        let first_leads = other.is_zero() || (!self.is_zero() && self.steps >= other.steps);
        let (large, small) = if first_leads { (self, other) } else { (other, self) };
        // Further apart than one step, the smaller counts only if it is not finite.
        let shift = match large.steps - small.steps {
            0 => 1.0,
            1 => 1.0 / STEP,
            _ => 0.0,
        };
        Self::normalised(large.mantissa + small.mantissa * shift, large.steps)
    }
}
