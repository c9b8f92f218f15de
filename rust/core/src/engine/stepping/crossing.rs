//! Where within a step a guard leaves its range, by the cubic through its values and slopes.

/// How far a guard is inside one end of its range, and its change over the whole step, at the
/// step's start and at its end.
#[derive(Clone, Copy)]
pub(super) struct Margin {
    pub values: [f64; 2],
    pub slopes: [f64; 2],
}

impl Margin {
    /// The fraction of the step at which the tangent at its start reaches zero, if it ever does.
    pub fn tangent_crossing(self) -> f64 {
        if self.slopes[0] < 0.0 { self.values[0] / -self.slopes[0] } else { f64::INFINITY }
    }

    /// The first fraction of the step at which the margin, which starts at zero or above, is
    /// negative.
    #[inline]
    pub fn crossing(self) -> Option<f64> {
        let Self { values: [first, last], slopes: [leaving, arriving] } = self;
        // A guard that starts with a high-order contact gives the cubic a false dip, so one counts
        // only if the guard does start towards it.
        let may_dip = leaving < -1e-6 * arriving && arriving > 0.0;
        if !(last < 0.0 || may_dip) {
            return None;
        }
        let rise = last - first;
        let (square, cube) =
            (3.0 * rise - 2.0 * leaving - arriving, leaving + arriving - 2.0 * rise);
        let at = |s: f64| first + s * (leaving + s * (square + s * cube));
        let bottom = -leaving / (square + (square * square - 3.0 * cube * leaving).sqrt());
        let mut outside = match may_dip && at(bottom) < 0.0 {
            true => bottom,
            false if last < 0.0 => 1.0,
            false => return None,
        };
        // Without slopes there is still the chord.
        if !at(0.5).is_finite() {
            return Some(first / -rise).filter(|fraction| fraction.is_finite());
        }
        let mut inside = 0.0;
        for _ in 0..44 {
            let middle = (inside + outside) / 2.0;
            if at(middle) < 0.0 { outside = middle } else { inside = middle }
        }
        Some(outside)
    }
}
