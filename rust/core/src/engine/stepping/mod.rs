//! The driver: it takes a run along its rows, and between them through whatever steps it needs.
//!
//! Where a row's kernel holds all its steps, it just runs that. Otherwise each row is the row's
//! kernel and then a loop of steps, fixed or under error control. Rows that need only a few steps
//! run in a loop of their own, which ends at the first that needs more.

mod crossing;
mod failure;
mod floors;
mod interval;
mod journal;
mod kernels;
mod renewal;
mod review;
mod step_size;
mod streak;
mod switching;

pub use failure::{Cause, Failure, Tally};
pub(super) use journal::{Entry, Journal};
pub(super) use renewal::{EPOCH, HABITS, LONG_RUN, count_remembered, is_renewed};

use super::program::{Family, Program};
use super::record::Piece;
use super::stage::Ports;
use crate::backend::with_subnormals_as_zero;
use crate::error::Result;
use crate::integrate::{Control, Method, Part, Steps, stretches};
use crate::kernel::Frame;
use crate::pool::Watch;
use interval::{Controller, Member, Progress};
pub(super) use kernels::HOME;
use kernels::{Kernels, Row, Slot};
use review::STEP_BUDGET;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use streak::most_streak_steps;

/// The lanes in a set that has a bit for each.
#[inline]
pub(super) fn lanes_of(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        lane
    })
}

/// The lanes of a set that pass a test.
#[inline]
pub(super) fn lanes_where(set: u64, test: impl Fn(usize) -> bool) -> u64 {
    lanes_of(set).filter(|&lane| test(lane)).fold(0, |set, lane| set | 1 << lane)
}

/// The set of the first `count` lanes.
pub(super) fn first_lanes(count: usize) -> u64 {
    u64::MAX.checked_shr(64 - count as u32).unwrap_or(0)
}

/// A run in progress. The caller sets the fixed ports of its frame once, before the first piece.
pub(super) struct Simulator<'a> {
    drive: Drive<'a>,
}

enum Drive<'a> {
    Rows(Slot),
    Fixed(Box<Kernels<'a>>, Method, usize),
    Controlled(Box<Controller<'a>>),
}

/// All that a run carries from row to row besides its state, so that another can take it up.
#[derive(Clone, Default)]
pub(super) struct Course {
    memory: Vec<f64>,
    controls: Vec<f64>,
    members: Vec<Member>,
    progress: Progress,
}

impl<'a> Simulator<'a> {
    /// `home` is the family's program for the engine's `row_part`.
    pub fn new(family: Family<'a>, home: Arc<Program>, watch: &'a Watch) -> Self {
        if family.engine.is_stepped {
            Self::stepped(family, home, watch)
        } else {
            Self::of_rows(home)
        }
    }

    /// For a program that holds all the steps of its row.
    pub fn of_rows(program: Arc<Program>) -> Self {
        Self { drive: Drive::Rows(Slot::new(program)) }
    }

    /// For continuous time. `home` is the family's program for `Part::Row`.
    pub fn stepped(family: Family<'a>, home: Arc<Program>, watch: &'a Watch) -> Self {
        let (engine, home) = (family.engine, Slot::new(home));
        let dynamics = engine.dynamics.as_ref().expect("only continuous time has steps");
        let kernels = Kernels::new(family, home, dynamics.n_controls(), watch);
        let drive = match &dynamics.scheme.steps {
            &Steps::Fixed { method, count } => Drive::Fixed(kernels.into(), method, count),
            Steps::Controlled(control) => Drive::Controlled(Box::new(Controller {
                kernels,
                dynamics,
                control,
                members: vec![Member::new(control); engine.width(family.lanes)],
                progress: Progress::default(),
                resting: 0,
                budget: STEP_BUDGET,
                allowance: watch.allowance,
                streak_steps: most_streak_steps(engine, dynamics),
                plain_slots: [None; 2],
            })),
        };
        Self { drive }
    }

    /// Whether a driver takes the steps.
    pub fn is_driven(&self) -> bool {
        !matches!(self.drive, Drive::Rows(_))
    }

    /// Whether any kernel that it may need reads a stream.
    pub fn reads(&self, stream: usize) -> bool {
        self.is_driven() || self.home().0.kernel.reads(stream)
    }

    fn kernels(&mut self) -> Option<&mut Kernels<'a>> {
        match &mut self.drive {
            Drive::Rows(_) => None,
            Drive::Fixed(kernels, ..) => Some(kernels),
            Drive::Controlled(controller) => Some(&mut controller.kernels),
        }
    }

    pub fn home(&self) -> (&Frame, &Ports) {
        let slot = match &self.drive {
            Drive::Rows(slot) => slot,
            Drive::Fixed(kernels, ..) => &kernels.slots[HOME],
            Drive::Controlled(controller) => &controller.kernels.slots[HOME],
        };
        (&slot.frame, &slot.program.ports)
    }

    pub fn home_mut(&mut self) -> (&mut Frame, &Ports) {
        let slot = match &mut self.drive {
            Drive::Rows(slot) => slot,
            Drive::Fixed(kernels, ..) => &mut kernels.slots[HOME],
            Drive::Controlled(controller) => &mut controller.kernels.slots[HOME],
        };
        (&mut slot.frame, &slot.program.ports)
    }

    /// From now on, what the kernels write goes into the journal. Does nothing without a driver.
    pub fn keep_journal(&mut self, journal: Journal) {
        if let Some(kernels) = self.kernels() {
            kernels.journal = Some(journal);
        }
    }

    /// The journal, and the part that each of its slots stands for.
    pub fn journal(&mut self) -> Option<(&mut Journal, &[Part])> {
        let kernels = self.kernels()?;
        Some((kernels.journal.as_mut()?, &kernels.parts))
    }

    /// A run that is one of so many segments gets its share of the steps.
    pub fn share_budget(&mut self, segments: usize) {
        if let Drive::Controlled(controller) = &mut self.drive {
            controller.budget = STEP_BUDGET / segments.clamp(1, 100);
            if let Some(allowance) = &mut controller.allowance {
                allowance.first /= segments.clamp(1, 16);
            }
        }
    }

    pub fn course(&self) -> Course {
        let Drive::Controlled(controller) = &self.drive else {
            return Course::default();
        };
        let ((frame, ports), width) = (self.home(), controller.members.len());
        Course {
            memory: ports.memory.iter().flat_map(|&id| &frame.port(id)[..width]).copied().collect(),
            controls: controller.kernels.controls.to_vec(),
            members: controller.members.clone(),
            progress: controller.progress,
        }
    }

    /// The default course is that of a run which has not begun.
    pub fn resume(&mut self, course: &Course) {
        let Drive::Controlled(controller) = &mut self.drive else {
            return;
        };
        let Controller { kernels, members, progress, .. } = &mut **controller;
        *progress = course.progress;
        if !course.members.is_empty() {
            members.clone_from(&course.members);
            kernels.restore_controls(&course.controls);
        }
        let (Slot { program, frame }, width) = (&mut kernels.slots[HOME], members.len());
        for (index, &port) in program.ports.memory.iter().enumerate() {
            for (lane, value) in frame.port_mut(port).iter_mut().enumerate() {
                *value = *course.memory.get(index * width + lane % width).unwrap_or(&0.0);
            }
        }
    }

    /// A lane's states, and under error control what a renewal would remember of them.
    pub fn carried(&self, lane: usize) -> impl Iterator<Item = f64> {
        let (frame, ports) = self.home();
        let controller = if let Drive::Controlled(it) = &self.drive { Some(it) } else { None };
        let states = ports.states.iter().map(move |&port| frame.port(port)[lane]);
        states.chain(controller.into_iter().flat_map(move |it| it.remembered(lane)))
    }

    /// Lets a lane's run stand for the part of a longer one from `row` on. With what that has
    /// `remembered` at a renewal, the lane takes the same steps.
    pub fn take_up(&mut self, lane: usize, row: usize, remembered: &[f64]) {
        if let Drive::Controlled(controller) = &mut self.drive {
            controller.take_up(lane, row, remembered);
        }
    }

    /// Marks the lanes that the next piece takes through their last row.
    pub fn let_rest(&mut self, lanes: u64) {
        if let Drive::Controlled(controller) = &mut self.drive {
            controller.resting = lanes;
        }
    }

    /// What error control has to tell of a lane.
    pub fn account(&self, lane: usize) -> Option<(Tally, Option<Failure>)> {
        let Drive::Controlled(controller) = &self.drive else {
            return None;
        };
        Some((controller.tally(lane), controller.members[lane].failure))
    }

    /// Runs a piece, whose first row's number is in the frame. Only the lanes in `stepping` need
    /// reach the row after it. Returns the rows that it ran, which are fewer if the journal is
    /// full.
    pub fn run(
        &mut self,
        piece: &Piece,
        stepping: u64,
        writes: &mut [&mut [f64]],
    ) -> Result<usize> {
        if let Drive::Rows(slot) = &mut self.drive {
            return Ok(slot.frame.run(piece.rows, &piece.reads, writes));
        }
        let done = with_subnormals_as_zero(|| self.drive_rows(piece, stepping, writes))?;
        if let Drive::Controlled(controller) = &self.drive {
            let (known, found) =
                (&controller.kernels.family.engine.steps_per_row, controller.steps_per_row());
            if known.load(Relaxed) != found {
                known.store(found, Relaxed);
            }
        }
        Ok(done)
    }

    fn drive_rows(
        &mut self,
        piece: &Piece,
        stepping: u64,
        writes: &mut [&mut [f64]],
    ) -> Result<usize> {
        let dynamics = self.kernels().and_then(|kernels| kernels.family.engine.dynamics.as_ref());
        let is_forgiving = dynamics.is_some_and(|dynamics| dynamics.scheme.is_forgiving);
        let mut row = Row { piece, offset: 0 };
        self.kernels().map(Kernels::begin_piece);
        while row.offset < piece.rows
            && !self.journal().is_some_and(|(journal, _)| journal.is_full())
        {
            row.offset += match &mut self.drive {
                Drive::Rows(_) => piece.rows,
                Drive::Fixed(kernels, method, count) => {
                    kernels.run_row(row, writes)?;
                    if stepping != 0 {
                        kernels.take_fixed_steps(row, *method, *count)?;
                    }
                    1
                }
                Drive::Controlled(controller) => controller.take_rows(row, stepping, writes)?,
            };
            if is_forgiving {
                self.kernels().map(Kernels::forgive);
                if let Drive::Controlled(controller) = &mut self.drive {
                    controller.progress.started &= !std::mem::take(&mut controller.progress.failed);
                }
            }
        }
        self.kernels().map(Kernels::end_piece);
        Ok(row.offset)
    }
}

impl Kernels<'_> {
    #[inline]
    fn run_row(&mut self, row: Row, writes: &mut [&mut [f64]]) -> Result<()> {
        if self.family.engine.row_moves_state {
            self.enter(HOME)
        } else {
            self.show(HOME)
        }
        self.sum_in(HOME);
        self.run(HOME, 1, row, writes)?;
        self.record(HOME, 1, row, u64::MAX);
        Ok(())
    }

    fn take_fixed_steps(&mut self, row: Row, method: Method, count: usize) -> Result<()> {
        let slot = self.slot(Part::Substep)?;
        self.enter(slot);
        for stretch in stretches(method, count) {
            let Slot { program, frame } = self.current();
            frame.port_mut(program.ports.memory[0]).fill(stretch.mark);
            let (mut left, limit) = (stretch.steps, program.kernel.piece_rows());
            self.fill_control(Control::WIDTH, stretch.width);
            while left > 0 {
                let done = self.run(slot, left.min(limit), row, &mut [])?;
                self.record(slot, done, row, u64::MAX);
                left -= done;
            }
        }
        Ok(())
    }
}

impl Controller<'_> {
    /// Runs one row, or as many as all lanes can take in one streak. Returns how many.
    #[inline]
    fn take_rows(
        &mut self,
        mut row: Row,
        stepping: u64,
        writes: &mut [&mut [f64]],
    ) -> Result<usize> {
        let (mut slow, first) = (stepping & !self.progress.failed, row.offset);
        if self.progress.rows.is_multiple_of(EPOCH) {
            self.begin_epoch(slow & self.progress.started, row)?;
        }
        if slow & !self.progress.started != 0 {
            self.start(slow & !self.progress.started, row)?;
        }
        if slow & self.progress.in_streak == 0 {
            self.kernels.run_row(row, writes)?;
            lanes_of(slow).for_each(|lane| self.begin_interval(lane));
        } else {
            slow = self.take_streaks(&mut row, slow, writes)?;
        }
        if slow != 0 {
            self.cross_interval(slow, row)?;
        }
        self.progress.rows += usize::from(stepping != 0);
        Ok(row.offset + 1 - first)
    }
}
