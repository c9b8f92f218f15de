//! An occasional look at a member's modes and rounding noise. It decides on the method, and on
//! whether to go on at all.

use super::failure::{Cause, Failure};
use super::interval::{Controller, Member};
use super::kernels::Row;
use super::{lanes_of, lanes_where};
use crate::error::Result;
use crate::integrate::{Bank, Control, Part, Regime, Report};

/// A run may try this many steps, and so many more for each row.
pub(super) const STEP_BUDGET: usize = 2_000_000;
const STEPS_PER_ROW: usize = 2000;
/// So many stagnant steps in a row end a run, and so many in an interval that are not finite.
const MAX_STAGNANT: u32 = 400;
const MAX_NOT_FINITE: u32 = 2000;
/// The jumps that one interval may pass.
const MAX_SWITCHES: u32 = 100_000;
/// After so many steps of an interval, the states have made headway if one has moved by this share
/// of its peak. Steps that leap back and forth across a pole make none.
const HEADWAY_STEPS: u32 = 4096;
const HEADWAY: f64 = 1e-3;
/// An error this many times the rounding of a step is tolerated whatever the state's size.
const NOISE_MARGIN: f64 = 16.0;

/// How far an interval had come, the last time that its headway was judged.
#[derive(Clone, Default)]
pub(super) struct Milestone {
    tried: u32,
    start: f64,
    states: Vec<f64>,
}

impl Controller<'_> {
    /// The lanes must slide along the same switches.
    pub fn run_review(&mut self, lanes: u64, row: Row) -> Result<()> {
        let sliding =
            self.members[lanes.trailing_zeros() as usize].switching.regime.sliding.clone();
        let slot = self.kernels.slot(Part::Review(Regime { sliding, as_written: true }))?;
        for lane in lanes_of(lanes) {
            *self.kernels.control(Control::START, lane) = self.members[lane].size.start;
        }
        self.kernels.show(slot);
        self.kernels.run(slot, 1, row, &mut []).map(drop)
    }

    pub fn review(&mut self, mut lanes: u64, row: Row) -> Result<()> {
        while lanes != 0 {
            let sliding = |lane: usize| &self.members[lane].switching.regime.sliding;
            let first = sliding(lanes.trailing_zeros() as usize);
            let group = lanes_where(lanes, |lane| sliding(lane).iter().eq(first));
            self.run_review(group, row)?;
            lanes_of(group).for_each(|lane| self.take_review(lane, row));
            lanes &= !group;
        }
        Ok(())
    }

    fn take_review(&mut self, lane: usize, row: Row) {
        let (nx, h) = (self.dynamics.n_states, self.members[lane].size.step());
        let (mut speed, mut is_finite): (f64, _) = (0.0, true);
        for state in 0..nx {
            let [rate, noise, decay] =
                [0, 1, 2].map(|i| self.kernels.report(Report::FASTEST + 1 + i * nx + state, lane));
            let rounding = NOISE_MARGIN * f64::EPSILON * noise * h / (1.0 + h * decay);
            self.allow_rounding(state, lane, rounding);
            (speed, is_finite) = (speed.max(rate.abs()), is_finite && rate.is_finite());
        }
        self.raise_floors(lane);
        let Member { size, interval, .. } = &mut self.members[lane];
        let first_speed = *interval.first_speed.get_or_insert(speed);
        size.set_fastest(self.kernels.report(Report::FASTEST, lane));
        if let Some(stiff) = self.control.stiff_method {
            size.choose([self.control.method, stiff], || self.dynamics.stiff_price());
        }
        // A step that was cut to end at a switch stays so.
        if size.width == size.planned {
            size.plan();
        }
        let is_stuck = !is_finite
            || interval.stagnant_in_a_row > MAX_STAGNANT
            || interval.not_finite > MAX_NOT_FINITE;
        let has_switched_enough = interval.switches > MAX_SWITCHES;
        let rows = self.progress.rows;
        let allowed = self.allowance.map_or(usize::MAX, |steps| steps.first + steps.per_row * rows);
        let budget = allowed.min(self.budget + STEPS_PER_ROW * rows);
        let is_stuck = is_stuck || self.is_treading_water(lane, budget);
        if is_stuck || has_switched_enough || self.members[lane].tried > budget {
            self.give_up(lane, row, is_stuck, (speed > 1e6 * first_speed, is_finite));
        }
    }

    /// Whether the states stand still, at a pace at which the interval alone would take the
    /// `budget`.
    fn is_treading_water(&mut self, lane: usize, budget: usize) -> bool {
        let Member { size, interval, .. } = &self.members[lane];
        let (tried, start) = (interval.tried, size.start);
        if tried < interval.milestone.tried.saturating_add(HEADWAY_STEPS) {
            return false;
        }
        let states = (0..self.dynamics.n_states).map(|state| self.kernels.state(state, lane)[0]);
        let now = Milestone { tried, start, states: states.collect() };
        let then = std::mem::replace(&mut self.members[lane].interval.milestone, now.clone());
        let moves = now.states.iter().zip(&then.states).map(|(now, then)| (now - then).abs());
        let is_still = moves.zip(self.peaks(lane)).all(|(moved, peak)| moved <= HEADWAY * peak);
        let needed = (1.0 - start) / (start - then.start) * f64::from(tried - then.tried);
        !then.states.is_empty() && is_still && needed > budget as f64
    }

    /// The lane's review has just run. `rates` says whether they have soared, and whether they are
    /// finite.
    fn give_up(&mut self, lane: usize, row: Row, is_stuck: bool, rates: (bool, bool)) {
        let (nx, (have_soared, are_finite)) = (self.dynamics.n_states, rates);
        let mut haste = |state: usize| {
            let floor = *self.of_state(Bank::Floors, state, lane);
            let rate = self.kernels.report(Report::FASTEST + 1 + state, lane).abs();
            let haste =
                rate / (self.kernels.state(state, lane)[0].abs() + floor + f64::MIN_POSITIVE);
            if haste.is_nan() { f64::INFINITY } else { haste }
        };
        let hastes = Vec::from_iter((0..nx).map(&mut haste));
        let state = (0..nx).rev().max_by(|&a, &b| hastes[a].total_cmp(&hastes[b])).unwrap_or(0);
        let is_huge = self.peaks(lane).any(|peak| peak > 1e150);
        let Member { size, interval, .. } = &self.members[lane];
        let may_go_stiff =
            || self.control.stiff_method.is_some() && self.dynamics.stiff_price().is_finite();
        let cause = match () {
            _ if is_stuck && (have_soared || is_huge) => Cause::BlowUp,
            _ if !are_finite || is_stuck && interval.last_was_not_finite => Cause::NotFinite,
            _ if interval.switches > interval.tried / 20 => Cause::Chattering,
            _ if size.is_near_limit() && !may_go_stiff() => Cause::TooStiff,
            _ if is_stuck => Cause::StepTooSmall,
            _ => Cause::TooManySteps,
        };
        let (fraction, [value, ..]) = (size.start, self.kernels.state(state, lane));
        let row = row.piece.first + row.offset;
        self.members[lane].failure =
            Some(Failure { cause, row, fraction, time: None, state, value });
        self.progress.failed |= 1 << lane;
        (0..nx).for_each(|state| self.kernels.set_state(state, lane, f64::NAN));
    }
}
