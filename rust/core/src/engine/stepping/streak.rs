//! Streaks: rows that each take the same few equal steps run in a loop of their own, without the
//! driver, until a step is refused. That is several times faster for a small model.

use super::failure::Tally;
use super::interval::{Controller, Member};
use super::kernels::{HOME, Row};
use super::renewal::{EPOCH, LONG_RUN, is_renewed};
use super::{lanes_of, lanes_where};
use crate::engine::{Engine, MAX_UNROLLED_STEPS};
use crate::error::Result;
use crate::integrate::{Control, Dynamics, Method, Part, Report};

/// The most steps in a row of a streak.
pub(super) const MAX_STREAK_STEPS: usize = 4;
/// The cheapest streak, of one step a row, needs the fastest mode to move by no more than this.
const CHEAP_STIFFNESS: f64 = 0.5;
/// The error ratios below which a streak is tried. The method of order 4 errs about 50 times as
/// much as that of order 5.
const EASY: f64 = 0.5;
const EASY_FOR_LOWER_ORDER: f64 = 0.02;
/// After a streak of fewer rows than the first, the wait for the next doubles, up to the second.
const SHORT_STREAK: usize = 8;
const MAX_WAIT: u32 = 255;
/// A dearer streak has a kernel to compile. So it waits for a `LONG_RUN`, and for the cheapest one
/// to have been out of reach for so many rows.
const OUT_OF_REACH: usize = 16;
/// It cannot tell when fewer steps would do, so it ends with its epoch. The driver then takes so
/// many rows.
const PAUSE_ROWS: u32 = 3;

/// Zero if there are to be no streaks. A row that moves the state may put it right on a jump, which
/// a streak would not notice. And a forgiving run needs the state as each row has left it.
pub(super) fn most_streak_steps(engine: &Engine, dynamics: &Dynamics) -> usize {
    if engine.row_moves_state && (dynamics.switches.has_jumps() || dynamics.scheme.is_forgiving) {
        return 0;
    }
    (MAX_UNROLLED_STEPS / engine.effort.operations).clamp(1, MAX_STREAK_STEPS)
}

/// The method, and the steps in a row.
type Gait = (Method, usize);

#[derive(Clone, Default)]
pub(super) struct Streak {
    /// Of the present streak, or else of the last.
    gait: Option<Gait>,
    since: usize,
    /// The row before which the cheapest streak does not count as out of reach.
    dear_from: usize,
    /// For the dearer streaks and for the cheapest.
    waits: [Wait; 2],
}

/// The chances to let pass before a streak is tried again, and what that was last set to.
#[derive(Clone, Copy, Default)]
pub(super) struct Wait {
    pub left: u32,
    pub last: u32,
}

impl Streak {
    /// After a renewal, the driver takes a few rows to find the step.
    pub fn paused(wait_for_cheap: Wait) -> Self {
        Self { waits: [Wait { left: PAUSE_ROWS, last: 0 }, wait_for_cheap], ..Self::default() }
    }

    pub fn wait_for_cheap(&self) -> Wait {
        self.waits[1]
    }
}

impl Wait {
    fn is_over(&mut self) -> bool {
        let is_over = self.left == 0;
        self.left = self.left.saturating_sub(1);
        is_over
    }
}

impl Controller<'_> {
    fn cheapest(&self) -> Option<Gait> {
        self.control.cheapest.filter(|_| self.streak_steps > 0).map(|method| (method, 1))
    }

    fn is_cheap(&self, lane: usize) -> bool {
        self.members[lane].streak.gait == self.cheapest()
    }

    pub fn is_in_cheap_streak(&self, lane: usize) -> bool {
        self.progress.in_streak >> lane & 1 == 1 && self.is_cheap(lane)
    }

    pub fn resume_cheap_streak(&mut self, lane: usize) {
        if let Some(gait) = self.cheapest() {
            self.bound_streak(lane, |_, _| 0.0);
            self.begin_streak(lane, gait, self.progress.rows);
        }
    }

    fn begin_streak(&mut self, lane: usize, gait: Gait, since: usize) {
        let Member { streak, size, .. } = &mut self.members[lane];
        *self.kernels.control(Control::LONGEST, lane) = gait.1 as f64 * size.stable_step(gait.0);
        (streak.gait, streak.since) = (Some(gait), since);
        self.progress.in_streak |= 1 << lane;
    }

    /// A trajectory may start on a jump, which a streak would not notice.
    pub fn consider_first_streak(&mut self, lane: usize) {
        let is_calm = self.members[lane].size.stiffness() <= CHEAP_STIFFNESS;
        if let Some(gait) =
            self.cheapest().filter(|_| is_calm && !self.dynamics.switches.has_jumps())
        {
            let interval = self.kernels.report(Report::INTERVAL, lane);
            self.bound_streak(lane, |this, state| {
                interval * this.kernels.report(Report::FASTEST + 1 + state, lane).abs()
            });
            self.begin_streak(lane, gait, self.progress.rows);
        }
    }

    /// An explicit step has just reached the row with this error ratio.
    #[inline]
    pub fn consider_streak(&mut self, lane: usize, ratio: f64) {
        let (Some(cheapest), rows) = (self.cheapest(), self.progress.rows) else {
            return;
        };
        let is_long = self.age(lane) >= LONG_RUN;
        let Member { size, streak, interval, .. } = &mut self.members[lane];
        let steps = interval.tried as usize;
        if ratio >= EASY || steps > self.streak_steps || size.width != 1.0 / steps as f64 {
            return;
        }
        let gait = (size.method, steps);
        let may_be_cheap = steps == 1
            && (gait == cheapest || ratio < EASY_FOR_LOWER_ORDER)
            && size.stiffness() <= CHEAP_STIFFNESS;
        let may_be_dear = gait != cheapest && is_long && rows >= streak.dear_from;
        let gait = match () {
            _ if may_be_cheap && streak.waits[1].is_over() => cheapest,
            _ if may_be_dear && streak.waits[0].is_over() => gait,
            _ => return,
        };
        self.raise_floors(lane);
        self.bound_streak(lane, |_, _| 0.0);
        self.begin_streak(lane, gait, rows + 1);
    }

    /// Takes a lane out of its streak, if it is in one, and counts the steps.
    pub fn book_streak(&mut self, lane: usize) {
        let (tally, member) = (self.tally(lane), &mut self.members[lane]);
        member.tried += tally.explicit - member.tally.explicit;
        member.tally = tally;
        self.progress.in_streak &= !(1 << lane);
    }

    fn end_streak(&mut self, lane: usize, is_refused: bool) {
        self.book_streak(lane);
        let (is_cheap, rows) = (self.is_cheap(lane), self.progress.rows);
        let member = &mut self.members[lane];
        member.tally.refused += usize::from(is_refused);
        let is_short = is_refused && rows - member.streak.since < SHORT_STREAK;
        let wait = &mut member.streak.waits[usize::from(is_cheap)];
        wait.last = if is_short { (2 * wait.last + 1).min(MAX_WAIT) } else { 0 };
        wait.left = if is_refused { wait.last } else { PAUSE_ROWS };
        if is_cheap {
            member.streak.dear_from = rows + OUT_OF_REACH;
            member.size.forget();
        }
        member.switching.is_classified = false;
        self.raise_floors(lane);
    }

    /// With the steps of a streak that has not ended.
    pub fn tally(&self, lane: usize) -> Tally {
        let Member { mut tally, ref streak, .. } = self.members[lane];
        if let Some((_, steps)) = streak.gait.filter(|_| self.progress.in_streak >> lane & 1 == 1) {
            let count = if self.is_cheap(lane) { &mut tally.whole } else { &mut tally.explicit };
            *count += steps * self.progress.rows.saturating_sub(streak.since);
        }
        tally
    }

    /// Ends the dearer streaks.
    pub fn pause_streaks(&mut self, live: u64) {
        for lane in lanes_of(live & self.progress.in_streak) {
            if !self.is_cheap(lane) {
                self.end_streak(lane, false);
            }
        }
    }

    /// The kernel that the first of some lanes in streaks needs, and all of them that need it.
    fn next_gait(&mut self, lanes: u64) -> Result<(usize, u64)> {
        let gait = |lane: usize| self.members[lane].streak.gait;
        let first = gait(lanes.trailing_zeros() as usize);
        let group = lanes_where(lanes, |lane| gait(lane) == first);
        let (method, steps) = first.expect("a streak has a gait");
        Ok((self.kernels.slot(Part::WholeRow(method, steps))?, group))
    }

    /// Runs some rows for a group. Returns how many came before the last, and the lanes that passed
    /// that one too. The last row's cost also counts for the `resting` lanes, which take no step.
    fn run_streak(
        &mut self,
        (slot, group, resting): (usize, u64, u64),
        turns: usize,
        mut row: Row,
        writes: &mut [&mut [f64]],
    ) -> Result<(usize, u64)> {
        let kernels = &mut self.kernels;
        kernels.activate(group);
        let before = kernels.run(slot, turns, row, writes)? - 1;
        let passed = lanes_where(group, |lane| kernels.report(Report::REFUSED, lane) == 0.0);
        kernels.record(slot, before, row, group);
        row.offset += before;
        kernels.record(slot, 1, row, passed | resting);
        Ok((before, passed))
    }

    /// Moves `row` on to the last that it ran, and returns the lanes that have yet to cross its
    /// interval. That row's cost and outputs are done for them too.
    pub fn take_streaks(
        &mut self,
        row: &mut Row,
        live: u64,
        writes: &mut [&mut [f64]],
    ) -> Result<u64> {
        let mut waiting = live & self.progress.in_streak;
        let (slot, group) = self.next_gait(waiting)?;
        self.kernels.enter(slot);
        self.kernels.sum_in(slot);
        // Lanes with other gaits take the row on copies of the state, whose sums are dropped.
        let mut others = [(0, 0); MAX_STREAK_STEPS];
        waiting &= !group;
        for other in &mut others {
            if waiting != 0 {
                let (slot, group) = self.next_gait(waiting)?;
                self.kernels.show(slot);
                *other = (slot, self.run_streak((slot, group, 0), 1, *row, writes)?.1);
                waiting &= !group;
            }
        }
        let most = self.kernels.current().program.kernel.piece_rows();
        let turns = match group == live {
            false => 1,
            true if !is_renewed(self.dynamics)
                && self.is_cheap(group.trailing_zeros() as usize) =>
            {
                most
            }
            true => most.min(EPOCH - self.progress.rows % EPOCH),
        };
        let turns = turns.min(row.piece.rows - row.offset);
        let (before, passed) = self.run_streak((slot, group, self.resting), turns, *row, writes)?;
        row.offset += before;
        self.progress.rows += before;
        let slow = others.iter().fold(live & !passed, |slow, (_, lanes)| slow & !lanes);
        for (slot, lanes) in others.into_iter().filter(|&(_, lanes)| lanes != 0) {
            self.kernels.adopt(slot, lanes);
        }
        if slow == 0 {
            return Ok(0);
        }
        self.kernels.undo(slow);
        lanes_of(slow & self.progress.in_streak).for_each(|lane| self.end_streak(lane, true));
        lanes_of(slow).for_each(|lane| self.begin_interval(lane));
        // The row's own kernel moves the state of these lanes, and the way back takes them through
        // it. Its sums and outputs here are dropped.
        if self.kernels.family.engine.row_moves_state || self.kernels.journal.is_some() {
            self.kernels.enter(HOME);
            self.kernels.run(HOME, 1, *row, &mut [])?;
            self.kernels.record(HOME, 1, *row, slow);
            self.kernels.adopt(slot, live & !slow);
        }
        Ok(slow)
    }
}
