//! Error control from one row to the next. Each lane takes its own steps, and waits at the row.
//!
//! A lane's every decision follows from its own numbers, so no result depends on its company.

use super::failure::{Failure, Tally};
use super::kernels::{Kernels, Row};
use super::lanes_of;
use super::renewal::Epoch;
use super::review::Milestone;
use super::step_size::StepSize;
use super::streak::Streak;
use super::switching::{Edge, Switching};
use crate::error::Result;
use crate::integrate::{Control, Dynamics, ErrorControl, Method, Part, Report};
use crate::pool::StepAllowance;

/// A step of this fraction of its interval hardly advances the time.
const STAGNANT: f64 = 1e-14;
/// The modes are reviewed after this many steps of an interval, and after this many rows.
const REVIEW_STEPS: u32 = 8;
pub(super) const REVIEW_ROWS: usize = 16;

#[derive(Clone)]
pub(super) struct Member {
    pub size: StepSize,
    pub switching: Switching,
    pub streak: Streak,
    pub tally: Tally,
    pub failure: Option<Failure>,
    /// Steps tried in the run, apart from streaks.
    pub tried: usize,
    pub interval: IntervalCounts,
    /// Of the record, if the run stands for a part of a longer one.
    pub first_row: usize,
    pub epoch: Epoch,
}

#[derive(Clone, Default)]
pub(super) struct IntervalCounts {
    pub tried: u32,
    pub refused_in_a_row: u32,
    pub stagnant_in_a_row: u32,
    pub not_finite: u32,
    pub switches: u32,
    pub last_was_not_finite: bool,
    /// The largest rate at the interval's first review.
    pub first_speed: Option<f64>,
    pub milestone: Milestone,
}

impl Member {
    pub fn new(control: &ErrorControl) -> Self {
        Self {
            size: StepSize::new(control.method),
            switching: Switching::default(),
            streak: Streak::default(),
            tally: Tally::default(),
            failure: None,
            tried: 0,
            interval: IntervalCounts::default(),
            first_row: 0,
            epoch: Epoch::default(),
        }
    }
}

/// Sets of lanes, a bit for each, and how far they have come together.
#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    pub started: u64,
    /// Those in a streak.
    pub in_streak: u64,
    /// Those that have been renewed within a streak, and do not know their fastest mode.
    pub unreviewed: u64,
    pub failed: u64,
    pub rows: usize,
}

pub(super) struct Controller<'a> {
    pub kernels: Kernels<'a>,
    pub dynamics: &'a Dynamics,
    pub control: &'a ErrorControl,
    pub members: Vec<Member>,
    pub progress: Progress,
    /// The lanes at the last row of their record, while others go on.
    pub resting: u64,
    pub budget: usize,
    pub allowance: Option<StepAllowance>,
    /// The most steps that a row of a streak may have; zero if there are no streaks.
    pub streak_steps: usize,
    /// The slots of the explicit and the stiff step where nothing slides, once they are known.
    pub plain_slots: [Option<usize>; 2],
}

pub(super) enum Verdict {
    Accepted { arrived: bool },
    Refused,
    AtEdge(Edge),
}

impl Controller<'_> {
    /// Prepares the first row of some lanes.
    pub fn start(&mut self, lanes: u64, row: Row) -> Result<()> {
        self.progress.in_streak &= !lanes;
        for lane in lanes_of(lanes) {
            let first_row = self.members[lane].first_row;
            self.members[lane] = Member { first_row, ..Member::new(self.control) };
            self.reset_floors(lane);
        }
        self.progress.started |= lanes;
        self.choose_first_steps(lanes, row)?;
        lanes_of(lanes).for_each(|lane| self.consider_first_streak(lane));
        Ok(())
    }

    pub fn choose_first_steps(&mut self, lanes: u64, row: Row) -> Result<()> {
        self.run_review(lanes, row)?;
        for lane in lanes_of(lanes) {
            let size = &mut self.members[lane].size;
            size.set_fastest(self.kernels.report(Report::FASTEST, lane));
            size.begin(self.kernels.report(Report::INTERVAL, lane));
            if let Some(stiff) = self.control.stiff_method {
                size.choose_first(stiff, || self.dynamics.stiff_price());
            }
        }
        Ok(())
    }

    /// Takes some lanes to the next row. Each has begun its interval.
    pub fn cross_interval(&mut self, mut active: u64, row: Row) -> Result<()> {
        let is_due = self.progress.rows % REVIEW_ROWS == REVIEW_ROWS - 1;
        let due = if is_due { active } else { active & self.progress.unreviewed };
        if due != 0 {
            self.progress.unreviewed &= !due;
            self.review(due, row)?;
            active &= !self.progress.failed;
        }
        while active != 0 {
            let mut waiting = active;
            while waiting != 0 {
                let (slot, group) = self.next_group(waiting, row)?;
                waiting &= !group;
                active &= !self.try_step(slot, group, row)?;
            }
        }
        Ok(())
    }

    #[inline]
    pub fn begin_interval(&mut self, lane: usize) {
        let member = &mut self.members[lane];
        member.interval = IntervalCounts::default();
        member.size.begin(self.kernels.report(Report::INTERVAL, lane));
    }

    #[inline]
    fn step_slot(&mut self, lane: usize, row: Row) -> Result<usize> {
        if self.dynamics.switches.has_jumps() && !self.members[lane].switching.is_classified {
            self.classify(lane, row, self.progress.rows > 0)?;
        }
        let Member { size, switching: Switching { regime, .. }, interval, .. } =
            &self.members[lane];
        // A stage with a negative weight may leave the domain however short the step, as when a
        // chain of tanks starts empty. Euler's method has none.
        if interval.last_was_not_finite && interval.refused_in_a_row > 0 && size.planned < STAGNANT
        {
            return self.kernels.slot(Part::Step(Method::Euler, regime.clone()));
        }
        let is_plain = regime.sliding.is_empty() && !regime.as_written;
        let known = &mut self.plain_slots[usize::from(size.method.is_stiff())];
        match *known {
            Some(slot) if is_plain => Ok(slot),
            _ => {
                let slot = self.kernels.slot(Part::Step(size.method, regime.clone()))?;
                *known = known.or(is_plain.then_some(slot));
                Ok(slot)
            }
        }
    }

    /// The kernel that the first of the waiting lanes needs, and all of them that need it.
    #[inline]
    fn next_group(&mut self, waiting: u64, row: Row) -> Result<(usize, u64)> {
        let (mut first, mut group) = (None, 0);
        for lane in lanes_of(waiting) {
            let slot = self.step_slot(lane, row)?;
            if *first.get_or_insert(slot) == slot {
                group |= 1 << lane;
                let size = &self.members[lane].size;
                *self.kernels.control(Control::START, lane) = size.start;
                *self.kernels.control(Control::WIDTH, lane) = size.width;
                if !self.dynamics.switches.list.is_empty() {
                    self.aim_at_switches(lane);
                }
            }
        }
        Ok((first.unwrap_or_default(), group))
    }

    /// Returns the lanes that have reached the row, or have given up.
    #[inline]
    fn try_step(&mut self, slot: usize, group: u64, row: Row) -> Result<u64> {
        self.kernels.activate(group);
        self.kernels.enter(slot);
        self.kernels.run(slot, 1, row, &mut [])?;
        let (mut refused, mut finished, mut due, mut edges) = (0, 0, 0, Vec::new());
        for lane in lanes_of(group) {
            let verdict = self.judge(lane);
            if let Some(edge) = self.members[lane].switching.overshot.take() {
                edges.push((lane, edge));
            }
            match verdict {
                Verdict::Accepted { arrived: true } => {
                    finished |= 1 << lane;
                    continue;
                }
                Verdict::Accepted { .. } => {}
                Verdict::Refused => refused |= 1 << lane,
                Verdict::AtEdge(edge) => {
                    refused |= 1 << lane;
                    edges.push((lane, edge));
                }
            }
            let counts = &self.members[lane].interval;
            let is_due = counts.tried.is_multiple_of(REVIEW_STEPS) || counts.refused_in_a_row >= 2;
            due |= u64::from(is_due) << lane;
        }
        self.kernels.record(slot, 1, row, group & !refused);
        if refused != 0 {
            self.take_back(refused);
        }
        for (lane, edge) in edges {
            self.members[lane].interval.switches += 1;
            self.members[lane].tally.switches += 1;
            self.pass_edge(lane, row, edge)?;
        }
        if due != 0 {
            self.review(due, row)?;
        }
        Ok(finished | self.progress.failed)
    }

    #[inline]
    fn judge(&mut self, lane: usize) -> Verdict {
        let ratio = self.kernels.report(Report::RATIO, lane);
        let member = &mut self.members[lane];
        member.tried += 1;
        member.interval.tried = member.interval.tried.wrapping_add(1);
        let stagnant = &mut member.interval.stagnant_in_a_row;
        *stagnant = if member.size.planned < STAGNANT { *stagnant + 1 } else { 0 };
        let has_switches = !self.dynamics.switches.list.is_empty();
        if has_switches && let Some(verdict) = self.judge_switches(lane, ratio) {
            return verdict;
        }
        if ratio <= 1.0 {
            let is_clear = !self.dynamics.switches.has_jumps() || self.pass_step(lane);
            return Verdict::Accepted { arrived: self.accept(lane, ratio, is_clear) };
        }
        let Member { size, tally, interval, .. } = &mut self.members[lane];
        size.refuse(ratio);
        tally.refused += 1;
        interval.refused_in_a_row += 1;
        interval.not_finite += u32::from(ratio.is_nan());
        interval.last_was_not_finite = ratio.is_nan();
        Verdict::Refused
    }

    /// Returns whether the lane has reached the row.
    #[inline]
    fn accept(&mut self, lane: usize, ratio: f64, is_clear: bool) -> bool {
        let member = &mut self.members[lane];
        let is_stiff = member.size.method.is_stiff();
        *(if is_stiff { &mut member.tally.stiff } else { &mut member.tally.explicit }) += 1;
        member.interval.refused_in_a_row = 0;
        let is_hard = is_stiff || member.interval.tried > REVIEW_STEPS;
        member.tally.is_eventful |= is_hard && member.first_row + self.progress.rows > 0;
        let arrived = member.size.accept(ratio);
        if arrived && is_clear && !is_stiff {
            self.consider_streak(lane, ratio);
        }
        arrived
    }

    pub fn is_finite(&self, lane: usize) -> bool {
        (0..self.dynamics.n_states).all(|state| self.kernels.state(state, lane)[0].is_finite())
    }

    pub fn steps_per_row(&self) -> usize {
        1 + self.members[0].tried / self.progress.rows.max(1)
    }
}
