//! The size against which each state's error counts. It is the state's own, or the range of its
//! values if that is less, but never below a floor.

use super::interval::Controller;
use super::lanes_of;
use crate::integrate::{Bank, LEAST_RANGE};

/// A state that keeps its sign is followed down to this share of its peak, since it may grow again.
/// One that has yet to leave zero is followed from this share of the largest state.
const VANISHED: f64 = 1e-20;
/// One that acts only through constant coefficients cannot multiply its own remains.
const VANISHED_IF_LINEAR: f64 = 1e-6;
/// A rounding error below this share of the size sets no floor. The state might decay to that floor
/// before the next review, and its rounding errors with it.
const SLIGHT_NOISE: f64 = 1e-3;

impl Controller<'_> {
    pub fn of_state(&mut self, bank: Bank, state: usize, lane: usize) -> &mut f64 {
        self.kernels.control(self.dynamics.place_of(bank) + state, lane)
    }

    /// Keeps a `share` of the floors.
    fn lower_floors(&mut self, lane: usize, share: f64) {
        for state in 0..self.dynamics.n_states {
            let kept = share * *self.of_state(Bank::LastingFloors, state, lane);
            let floor = kept.max(self.atol(state, lane) / self.rtol(lane));
            *self.of_state(Bank::LastingFloors, state, lane) = floor;
            *self.of_state(Bank::Floors, state, lane) = floor;
        }
    }

    pub fn reset_floors(&mut self, lane: usize) {
        self.lower_floors(lane, 0.0);
        for state in 0..self.dynamics.n_states {
            *self.of_state(Bank::Ranges, state, lane) = 0.0;
            self.kernels.forget_extremes(state, lane);
        }
    }

    /// Keeps a `share` of the floors and the ranges, and what follows from the extremes. Those
    /// begin anew.
    pub fn renew_floors(&mut self, lane: usize, share: f64) {
        self.lower_floors(lane, share);
        self.raise_floors(lane);
        for state in 0..self.dynamics.n_states {
            let [_, lowest, highest] = self.extent(state, lane);
            let range = self.of_state(Bank::Ranges, state, lane);
            *range = (highest - lowest).max(share * *range);
            self.kernels.forget_extremes(state, lane);
        }
    }

    /// Undoes the step that has just run, in case it was a floor that was too low.
    pub fn take_back(&mut self, refused: u64) {
        let is_at_rest = |this: &Self, lane| this.peaks(lane).all(|peak| peak == 0.0);
        let mut reached = [0.0; 64];
        lanes_of(refused).for_each(|lane| reached[lane] = self.peaks(lane).fold(0.0, f64::max));
        self.kernels.undo(refused);
        for lane in lanes_of(refused) {
            // From rest, only the refused step can tell how large the states will be.
            if is_at_rest(self, lane) && reached[lane].is_finite() {
                self.floor_unborn(lane, reached[lane]);
            }
            self.raise_floors(lane);
        }
    }

    pub fn rtol(&self, lane: usize) -> f64 {
        self.kernels.last_constant(0, lane)
    }

    fn atol(&self, state: usize, lane: usize) -> f64 {
        let back = self.dynamics.n_states - state;
        if self.control.has_atol { self.kernels.last_constant(back, lane) } else { 0.0 }
    }

    /// A state's size, and its lowest and highest value so far.
    #[inline]
    fn extent(&self, state: usize, lane: usize) -> [f64; 3] {
        let [x, lowest, highest] = self.kernels.state(state, lane);
        [x.abs(), lowest.min(x), highest.max(x)]
    }

    /// The largest size that each state has had.
    pub fn peaks(&self, lane: usize) -> impl Iterator<Item = f64> {
        let peak = |[_, lowest, highest]: [f64; 3]| highest.max(-lowest);
        (0..self.dynamics.n_states).map(move |state| peak(self.extent(state, lane)))
    }

    fn raise_floor(&mut self, state: usize, lane: usize, size: f64) {
        let rise = size - *self.of_state(Bank::LastingFloors, state, lane);
        if rise > 0.0 && rise.is_finite() {
            *self.of_state(Bank::LastingFloors, state, lane) += rise;
            *self.of_state(Bank::Floors, state, lane) += rise;
        }
    }

    /// Tolerates a step's `rounding` error until this is next called.
    pub fn allow_rounding(&mut self, state: usize, lane: usize, rounding: f64) {
        let ([size, lowest, highest], floor) =
            (self.extent(state, lane), rounding / self.rtol(lane));
        let matters = floor.is_finite() && floor > SLIGHT_NOISE * size.min(highest - lowest);
        let lasting = *self.of_state(Bank::LastingFloors, state, lane);
        *self.of_state(Bank::Floors, state, lane) = lasting + if matters { floor } else { 0.0 };
    }

    /// Without atol, a state that swings through zero has at least the size of its swing.
    fn floor_of_extremes(&self, state: usize, [lowest, highest]: [f64; 2]) -> f64 {
        let (swing, peak) = (highest.min(-lowest), highest.max(-lowest));
        let share = if self.dynamics.is_linear[state] { VANISHED_IF_LINEAR } else { VANISHED };
        if self.control.has_atol { 0.0 } else { swing.max(share * peak) }
    }

    /// A state's floor or its range, or zero if nothing of it would outlast `renew_floors`.
    pub fn outlasting(&self, bank: Bank, state: usize, lane: usize, share: f64) -> f64 {
        let [_, lowest, highest] = self.extent(state, lane);
        let new = if let Bank::Ranges = bank {
            highest - lowest
        } else {
            self.floor_of_extremes(state, [lowest, highest])
        };
        let old = self.kernels.controls
            [(self.dynamics.place_of(bank) + state) * self.members.len() + lane];
        if share * old > new { old } else { 0.0 }
    }

    pub fn raise_floors(&mut self, lane: usize) {
        let (mut largest, mut has_unborn) = (0.0f64, false);
        for state in 0..self.dynamics.n_states {
            let [_, lowest, highest] = self.extent(state, lane);
            largest = largest.max(highest.max(-lowest));
            has_unborn |= [lowest, highest] == [0.0; 2];
            self.raise_floor(state, lane, self.floor_of_extremes(state, [lowest, highest]));
        }
        if has_unborn {
            self.floor_unborn(lane, largest);
        }
    }

    fn floor_unborn(&mut self, lane: usize, largest: f64) {
        for state in 0..self.dynamics.n_states {
            if self.kernels.state(state, lane) == [0.0; 3] && self.atol(state, lane) == 0.0 {
                self.raise_floor(state, lane, VANISHED * largest);
            }
        }
    }

    /// A streak takes the floors and the ranges as they are now. Both only grow, which it finds out
    /// when it refuses a step. Each state is about to move by its `change`.
    pub fn bound_streak(&mut self, lane: usize, change: impl Fn(&Self, usize) -> f64) {
        for state in 0..self.dynamics.n_states {
            let [size, lowest, highest] = self.extent(state, lane);
            let earlier = *self.of_state(Bank::Ranges, state, lane);
            let range =
                (highest - lowest).max(earlier).max(change(self, state)) + LEAST_RANGE * size;
            let floor = *self.of_state(Bank::Floors, state, lane);
            let ceiling =
                if lowest.max(-highest) > range { range.max(floor) } else { f64::INFINITY };
            *self.of_state(Bank::SquaredFloors, state, lane) = floor * floor;
            *self.of_state(Bank::SquaredCeilings, state, lane) = ceiling * ceiling;
        }
    }
}
