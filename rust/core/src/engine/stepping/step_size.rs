//! The size of one member's steps, and its choice between the explicit and the stiff method.
//!
//! The rest of an interval is always cut into equal steps, and their size changes only by powers of
//! 2^¼. So the steps stay the same when a parameter moves a little: the cost is smooth in pieces,
//! and there the gradient for the steps taken is its derivative. It also lets the processor start
//! on the next step before this one's error is known.

use crate::integrate::Method;

/// A new size aims at this share of the tolerance.
const TARGET: f64 = 0.4;
/// Above this share, a long run of steps is shortened before one is refused.
const CLOSE_CALL: f64 = 0.8;
/// A size changes at once by at most 8 times either way, in quarters of an octave.
const MAX_QUARTERS: i32 = 12;
const QUARTER_OCTAVES: [f64; 4] =
    [1.0, 1.189207115002721, std::f64::consts::SQRT_2, 1.681792830507429];
/// An error estimate dips whenever it changes sign. So a size grows only if the recent errors allow
/// it, and each counts this much of the one after it.
const MEMORY: f64 = 0.7;
/// Where stability and not accuracy limits an explicit step, it is at least this share of the
/// limit.
const NEAR_LIMIT: f64 = 0.6;
/// If the first interval would take so many explicit steps for stability alone, they are not tried.
const STIFF_AT_ONCE: f64 = 40.0;

#[derive(Clone)]
pub(super) struct StepSize {
    pub method: Method,
    /// The length of the interval, in units of time.
    interval: f64,
    /// In fractions of the interval: where the next step starts, the size of the planned steps, and
    /// that of the next one, which a switch may have cut short.
    pub start: f64,
    pub planned: f64,
    pub width: f64,
    /// The planned steps to the end of the interval.
    left: f64,
    /// The size that the error allows, in units of time.
    wanted: f64,
    /// The recent errors over the tolerance, and the value below which fewer steps would do.
    recent: f64,
    calm: f64,
    /// The rate of the fastest mode, at the last review.
    fastest: f64,
    /// Reviews in a row that spoke for the other method, and how many it takes to go stiff.
    votes: u32,
    patience: u32,
}

impl StepSize {
    pub fn new(method: Method) -> Self {
        Self {
            method,
            interval: 0.0,
            start: 0.0,
            planned: 1.0,
            width: 1.0,
            left: 1.0,
            wanted: f64::INFINITY,
            recent: 0.0,
            calm: 0.0,
            fastest: 0.0,
            votes: 0,
            patience: 1,
        }
    }

    #[inline]
    pub fn begin(&mut self, interval: f64) {
        (self.interval, self.start) = (interval, 0.0);
        self.plan();
    }

    /// The planned step, in units of time.
    pub fn step(&self) -> f64 {
        self.planned * self.interval
    }

    /// A share of the planned step, but no less than what still moves `start`.
    pub fn within(&self, share: f64) -> f64 {
        (share * self.planned).max(4.0 * f64::EPSILON * self.start)
    }

    /// The fastest rate times the interval.
    pub fn stiffness(&self) -> f64 {
        self.fastest * self.interval
    }

    /// The longest step in which a method lets no mode blow up.
    pub fn stable_step(&self, method: Method) -> f64 {
        method.stability() / self.fastest
    }

    pub fn is_near_limit(&self) -> bool {
        self.step() * self.fastest > NEAR_LIMIT * self.method.stability()
    }

    /// An error estimate cannot see a mode that is at rest, but the sensitivities would blow up in
    /// it. So an explicit step also stays stable.
    #[inline]
    pub fn plan(&mut self) {
        let rest = 1.0 - self.start;
        let density = (self.interval / self.wanted).max(self.stiffness() / self.method.stability());
        let needed = rest * density * (1.0 - 1e-9);
        self.left = if needed < 1e15 { (needed as i64 + 1) as f64 } else { needed };
        let planned = rest / self.left;
        if planned != self.planned || self.calm == 0.0 {
            // The growth that would save a step in each interval, or else the least that there is.
            let growth = if planned < 0.6 { 1.0 / (1.0 - planned) } else { 1.0 };
            self.calm = TARGET / growth.max(QUARTER_OCTAVES[1]).powi(self.method.error_order());
        }
        (self.planned, self.width) = (planned, planned);
    }

    /// The factor that would bring `ratio` to the target, rounded down.
    fn factor(&self, ratio: f64) -> f64 {
        // The bits of a number are its logarithm to within a tenth of an octave.
        let log2 = |value: f64| value.to_bits() as i64;
        let quarters = ((log2(TARGET) - log2(ratio)) >> 50) as i32;
        let quarters =
            quarters.div_euclid(self.method.error_order()).clamp(-MAX_QUARTERS, MAX_QUARTERS);
        QUARTER_OCTAVES[(quarters & 3) as usize] * f64::from(1 << ((quarters >> 2) + 3)) / 8.0
    }

    /// Moves on past a step whose error was `ratio` of the tolerance. Returns whether that ends the
    /// interval.
    #[inline]
    pub fn accept(&mut self, ratio: f64) -> bool {
        self.start += self.width;
        if self.width < self.planned {
            self.plan();
            return self.start >= 1.0;
        }
        self.left -= 1.0;
        self.recent = ratio.max(MEMORY * self.recent);
        let changes = if self.recent < self.calm {
            self.wanted = self.wanted.max(self.step() * self.factor(self.recent));
            self.recent = 0.0;
            true
        } else if ratio > CLOSE_CALL && self.left > 3.0 {
            self.wanted = self.step() * self.factor(ratio);
            true
        } else {
            false
        };
        if self.left == 0.0 || self.start >= 1.0 {
            return true;
        }
        if changes {
            self.plan();
        }
        false
    }

    /// A NaN counts as the worst ratio.
    pub fn refuse(&mut self, ratio: f64) {
        self.wanted = self.width * self.interval * self.factor(ratio.abs());
        self.recent = TARGET;
        self.plan();
    }

    /// Forgets the size, after a streak of one cheap step a row.
    pub fn forget(&mut self) {
        (self.wanted, self.recent) = (f64::INFINITY, 0.0);
    }

    pub fn set_fastest(&mut self, fastest: f64) {
        self.fastest = if fastest.is_finite() { fastest } else { 0.0 };
    }

    /// At the start of a run. `price` gives the cost of a stiff step in explicit ones.
    pub fn choose_first(&mut self, stiff: Method, price: impl Fn() -> f64) {
        let steps = self.stiffness() / self.method.stability();
        if steps > STIFF_AT_ONCE && steps > STIFF_AT_ONCE / 2.0 * price() {
            self.method = stiff;
        }
    }

    /// Changes the method if the other would get further for the same work. A stiff spell that
    /// never paid makes the next one wait longer.
    pub fn choose(&mut self, [explicit, stiff]: [Method; 2], price: impl Fn() -> f64) {
        // In stable explicit steps: the present step, and the whole interval.
        let [step, interval] =
            [self.step(), self.interval].map(|time| time * self.fastest / explicit.stability());
        let (other, is_better, votes) = if self.method == explicit {
            (
                stiff,
                self.is_near_limit() && interval > 2.0 && interval > 2.0 * price(),
                self.patience,
            )
        } else {
            if step > price() {
                self.patience = 0;
            }
            (explicit, step < price() / 2.0, 2)
        };
        self.votes = if is_better { self.votes + 1 } else { 0 };
        if self.votes >= votes {
            if other == explicit {
                self.patience = self.patience.saturating_mul(2).max(1);
            }
            (self.method, self.votes, self.recent, self.calm) = (other, 0, 0.0, 0.0);
        }
    }
}
