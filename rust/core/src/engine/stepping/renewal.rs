//! Lets error control forget its past at fixed rows, so that a run can be taken up there.
//!
//! After a renewal, a lane's steps follow from its state and from a few numbers that it remembers.
//! So a stretch that starts from those takes the very steps of a serial run.

use super::failure::Tally;
use super::interval::{Controller, Member, REVIEW_ROWS};
use super::kernels::{HOME, Row, Slot};
use super::streak::{Streak, Wait};
use super::{lanes_of, lanes_where};
use crate::error::Result;
use crate::integrate::{Bank, Dynamics};

/// The rows from one renewal to the next, and those before the first.
pub(in crate::engine) const EPOCH: usize = 16 * REVIEW_ROWS;
pub(in crate::engine) const LONG_RUN: usize = 2 * EPOCH;
/// The share of a floor or a range that outlasts a renewal, if they fade. A lively signal then soon
/// forgets them, and one that comes to rest is not followed down to rounding.
const FADING: f64 = 0.25;
/// Of each state it remembers the lowest and the highest value, and these controls.
const REMEMBERED: [Bank; 2] = [Bank::LastingFloors, Bank::Ranges];
/// The numbers of the `Habits`, which come last.
pub(in crate::engine) const HABITS: usize = 4;

pub(in crate::engine) fn count_remembered(n_states: usize) -> usize {
    (2 + REMEMBERED.len()) * n_states + HABITS
}

/// A trajectory that slides along a jump cannot be told from its state alone.
pub(in crate::engine) fn is_renewed(dynamics: &Dynamics) -> bool {
    !dynamics.switches.has_jumps()
}

#[derive(Clone, Copy)]
pub(super) struct Habits {
    is_in_cheap_streak: bool,
    /// Lower floors cost steps, so they fade only where stretches could gain from it.
    fades: bool,
    wait_for_cheap: Wait,
}

impl Habits {
    fn kept_share(self) -> f64 {
        if self.fades { FADING } else { 1.0 }
    }
}

/// A lane's last renewal, or its start.
#[derive(Clone, Copy, Default)]
pub(super) struct Epoch {
    first_row: usize,
    tally: Tally,
    /// Of a run that has been taken up, until its first renewal.
    given: Option<Habits>,
}

impl Controller<'_> {
    /// The rows that lie behind a lane, with those before its run.
    pub fn age(&self, lane: usize) -> usize {
        self.members[lane].first_row + self.progress.rows
    }

    fn habits(&self, lane: usize) -> Habits {
        let (Member { epoch, streak, .. }, is_cheap) =
            (&self.members[lane], self.is_in_cheap_streak(lane));
        let steps = (self.progress.rows - epoch.first_row, self.tally(lane).since(&epoch.tally));
        epoch.given.unwrap_or(Habits {
            is_in_cheap_streak: is_cheap,
            fades: Tally::keep_in_step([steps]),
            wait_for_cheap: if is_cheap { Wait::default() } else { streak.wait_for_cheap() },
        })
    }

    fn remembered_controls(&self) -> impl Iterator<Item = (Bank, usize)> + use<> {
        let nx = self.dynamics.n_states;
        REMEMBERED.into_iter().flat_map(move |bank| (0..nx).map(move |state| (bank, state)))
    }

    /// Between two pieces: rows of states, and then the habits.
    pub fn remembered(&self, lane: usize) -> impl Iterator<Item = f64> {
        let (Slot { program, frame }, habits) = (&self.kernels.slots[HOME], self.habits(lane));
        let extremes = program.ports.memory.iter().map(move |&port| frame.port(port)[lane]);
        let outlasting =
            move |(bank, state)| self.outlasting(bank, state, lane, habits.kept_share());
        let controls = self.remembered_controls().map(outlasting);
        let Habits { is_in_cheap_streak, fades, wait_for_cheap: Wait { left, last } } = habits;
        let habits: [f64; HABITS] =
            [is_in_cheap_streak.into(), fades.into(), left.into(), last.into()];
        extremes.chain(controls).chain(habits)
    }

    /// See `Simulator::take_up`.
    pub fn take_up(&mut self, lane: usize, row: usize, remembered: &[f64]) {
        self.members[lane].first_row = row;
        let Some((of_states, &[is_cheap, fades, left, last])) = remembered.split_last_chunk()
        else {
            return;
        };
        self.progress.started |= 1 << lane;
        let wait_for_cheap = Wait { left: left as u32, last: last as u32 };
        let habits =
            Habits { is_in_cheap_streak: is_cheap != 0.0, fades: fades != 0.0, wait_for_cheap };
        self.members[lane].epoch.given = Some(habits);
        let (extremes, controls) = of_states.split_at(2 * self.dynamics.n_states);
        let Slot { program, frame } = &mut self.kernels.slots[HOME];
        let pairs = program.ports.memory.iter().zip(extremes);
        pairs.for_each(|(&port, &value)| frame.port_mut(port)[lane] = value);
        for ((bank, state), &value) in self.remembered_controls().zip(controls) {
            *self.of_state(bank, state, lane) = value;
        }
    }

    /// At the start of an epoch, for lanes that have started before.
    pub fn begin_epoch(&mut self, lanes: u64, row: Row) -> Result<()> {
        let (lanes, mut cheap) = (lanes_where(lanes, |lane| self.age(lane) >= LONG_RUN), 0);
        if lanes == 0 || !is_renewed(self.dynamics) {
            self.pause_streaks(lanes);
            return Ok(());
        }
        for lane in lanes_of(lanes) {
            let habits = self.habits(lane);
            self.book_streak(lane);
            let Member { tally, tried, first_row, .. } = self.members[lane];
            let epoch = Epoch { first_row: self.progress.rows, tally, given: None };
            let streak = Streak::paused(habits.wait_for_cheap);
            self.members[lane] =
                Member { tally, tried, first_row, epoch, streak, ..Member::new(self.control) };
            self.renew_floors(lane, habits.kept_share());
            cheap |= u64::from(habits.is_in_cheap_streak) << lane;
        }
        // The cheapest streak goes on. It needs the fastest mode only to refuse a long interval.
        let unreviewed = if self.dynamics.is_uneven { 0 } else { cheap };
        self.progress.unreviewed = self.progress.unreviewed & !lanes | unreviewed;
        if lanes != unreviewed {
            self.choose_first_steps(lanes & !unreviewed, row)?;
        }
        lanes_of(cheap).for_each(|lane| self.resume_cheap_streak(lane));
        Ok(())
    }
}
