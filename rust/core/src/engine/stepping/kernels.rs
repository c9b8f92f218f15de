//! The frames of one run, and the passing of its state from one kernel to the next.

use super::journal::Journal;
use super::lanes_of;
use crate::engine::program::{Family, Program};
use crate::engine::record::Piece;
use crate::engine::stage::{CONTROL_STREAM, DATA_STREAMS};
use crate::error::Result;
use crate::graph::Id;
use crate::integrate::{Control, Part};
use crate::kernel::{Aligned, Frame};
use crate::pool::{PacedWatch, Watch};
use crate::tape::plan::READ_STREAMS;
use std::sync::Arc;

/// The slot of the row's own kernel, which the caller reads and writes between pieces.
pub(in crate::engine) const HOME: usize = 0;

pub(super) struct Slot {
    pub program: Arc<Program>,
    pub frame: Frame,
}

impl Slot {
    pub fn new(program: Arc<Program>) -> Self {
        Self { frame: program.kernel.frame(), program }
    }

    /// Takes over the state and the memory, and Λ if both have it.
    fn take_state(&mut self, source: &Slot) {
        let (ports, theirs) = (&self.program.ports, &source.program.ports);
        let (nx, columns) = (ports.states.len(), ports.columns.len().min(theirs.columns.len()));
        let lambda =
            (columns > 0).then(|| [ports, theirs].map(|ports| ports.columns[0].sensitivities[0]));
        self.frame.copy_ports(
            ports.states[0],
            &source.frame,
            theirs.states[0],
            nx + ports.memory.len(),
        );
        if let Some([first, its_first]) = lambda {
            self.frame.copy_ports(first, &source.frame, its_first, columns * nx);
        }
    }
}

/// The data of one row, and of those after it in its piece.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub piece: &'a Piece<'a>,
    /// Counted from the piece's first.
    pub offset: usize,
}

pub(super) struct Kernels<'a> {
    pub family: Family<'a>,
    watch: PacedWatch<'a>,
    pub parts: Vec<Part>,
    pub slots: Vec<Slot>,
    /// The slots that hold the state, and the sums over the rows.
    current: usize,
    summing: usize,
    /// Numbers for each control and each report.
    width: usize,
    pub controls: Aligned,
    active: u64,
    notes: Aligned,
    reports_at: usize,
    /// Room for one row's outputs, when a row runs again only to move the state.
    unseen: [Vec<f64>; 2],
    /// The number of the piece's first row, in each lane.
    first_rows: Vec<f64>,
    pub journal: Option<Journal>,
}

impl<'a> Kernels<'a> {
    pub fn new(family: Family<'a>, home: Slot, n_controls: usize, watch: &'a Watch) -> Self {
        let (width, mut slots, mut parts) =
            (family.engine.width(family.lanes), Vec::with_capacity(4), Vec::with_capacity(4));
        let notes = Aligned::zeros(home.program.notes.len.max(256));
        let room = |stream| home.program.kernel.written(stream);
        let unseen =
            [0, 1].map(|i| vec![0.0; usize::from(family.engine.row_moves_state) * room(i)]);
        slots.push(home);
        parts.push(Part::Row);
        Self {
            family,
            watch: PacedWatch::new(watch),
            parts,
            slots,
            current: HOME,
            summing: HOME,
            width,
            controls: Aligned::zeros(n_controls * width),
            active: 0,
            notes,
            reports_at: 0,
            unseen,
            first_rows: Vec::new(),
            journal: None,
        }
    }

    /// The slot of a part, which is compiled if need be.
    pub fn slot(&mut self, part: Part) -> Result<usize> {
        if let Some(known) = self.parts.iter().position(|other| *other == part) {
            return Ok(known);
        }
        let program = self.family.program(&part)?;
        let (mut slot, home) = (Slot::new(program.clone()), &self.slots[HOME]);
        for (ports, theirs) in program.ports.fixed().into_iter().zip(home.program.ports.fixed()) {
            if let (Some(&first), Some(&its_first)) = (ports.first(), theirs.first()) {
                slot.frame.copy_ports(first, &home.frame, its_first, ports.len());
            }
        }
        slot.frame.prepare();
        if self.notes.len() < program.notes.len {
            self.notes = Aligned::zeros(program.notes.len);
        }
        self.parts.push(part);
        self.slots.push(slot);
        Ok(self.slots.len() - 1)
    }

    pub fn begin_piece(&mut self) {
        let Slot { program, frame } = &self.slots[HOME];
        self.first_rows.clear();
        self.first_rows.extend_from_slice(frame.port(program.ports.row));
    }

    /// Brings everything home.
    pub fn end_piece(&mut self) {
        self.enter(HOME);
        self.sum_in(HOME);
    }

    /// Gives a slot a copy of the state, for a kernel that does not change it.
    #[inline]
    pub fn show(&mut self, slot: usize) {
        if let Ok([target, source]) = self.slots.get_disjoint_mut([slot, self.current]) {
            target.take_state(source);
        }
    }

    /// Moves the state to a slot.
    #[inline]
    pub fn enter(&mut self, slot: usize) {
        self.show(slot);
        self.current = slot;
    }

    /// Moves the sums over the rows to a slot.
    pub fn sum_in(&mut self, slot: usize) {
        if let Ok([target, source]) = self.slots.get_disjoint_mut([slot, self.summing]) {
            for ((port, count), (theirs, _)) in
                target.program.ports.totals().zip(source.program.ports.totals())
            {
                target.frame.copy_ports(port, &source.frame, theirs, count);
            }
        }
        self.summing = slot;
    }

    #[inline]
    pub fn control(&mut self, index: usize, lane: usize) -> &mut f64 {
        &mut self.controls[index * self.width + lane]
    }

    #[inline]
    pub fn activate(&mut self, lanes: u64) {
        for lane in lanes_of(std::mem::replace(&mut self.active, lanes) ^ lanes) {
            *self.control(Control::ACTIVE, lane) = (lanes >> lane & 1) as f64;
        }
    }

    pub fn fill_control(&mut self, index: usize, value: f64) {
        self.controls[index * self.width..][..self.width].fill(value);
    }

    pub fn restore_controls(&mut self, controls: &[f64]) {
        self.controls.copy_from_slice(controls);
        self.fill_control(Control::ACTIVE, 0.0);
        self.active = 0;
    }

    /// Each state that is not finite gets back the value with which it left the row.
    pub fn forgive(&mut self) {
        if let Ok([target, home]) = self.slots.get_disjoint_mut([self.current, HOME]) {
            for (&port, &theirs) in
                target.program.ports.states.iter().zip(&home.program.ports.states)
            {
                let old = home.frame.port(theirs).iter().cycle();
                let pairs = target.frame.port_mut(port).iter_mut().zip(old);
                pairs.filter(|(new, _)| !new.is_finite()).for_each(|(new, old)| *new = *old);
            }
        }
    }

    /// Of the last kernel that ran.
    #[inline]
    pub fn report(&self, index: usize, lane: usize) -> f64 {
        self.notes[self.reports_at + index * self.width + lane]
    }

    /// The state, the lowest value and the highest value so far.
    #[inline]
    pub fn state(&self, state: usize, lane: usize) -> [f64; 3] {
        let Slot { program, frame } = &self.slots[self.current];
        let (first, nx) = (program.ports.states[0], program.ports.states.len());
        frame.lane_after(first, [state, nx + state, 2 * nx + state], lane)
    }

    /// The lowest and the highest value so far become the present one.
    pub fn forget_extremes(&mut self, state: usize, lane: usize) {
        let ([x, ..], ports) = (self.state(state, lane), &self.slots[self.current].program.ports);
        for port in [state, ports.states.len() + state].map(|place| ports.memory[place]) {
            self.set(port, lane, x);
        }
    }

    /// The record's constant that lies `back` places before its last.
    pub fn last_constant(&self, back: usize, lane: usize) -> f64 {
        let Slot { program, frame } = &self.slots[HOME];
        let values = frame.port(program.ports.constants[program.ports.constants.len() - 1 - back]);
        values[lane % values.len()]
    }

    /// The slot that holds the state.
    pub fn current(&mut self) -> &mut Slot {
        &mut self.slots[self.current]
    }

    /// Runs up to `turns` turns of a slot's kernel, and returns how many it made.
    #[inline]
    pub fn run(
        &mut self,
        slot: usize,
        turns: usize,
        row: Row,
        outputs: &mut [&mut [f64]],
    ) -> Result<usize> {
        let strides = &self.slots[HOME].program.kernel.strides;
        let mut reads: [&[f64]; READ_STREAMS] = [&[]; READ_STREAMS];
        for stream in 0..DATA_STREAMS {
            let data = row.piece.reads[stream];
            reads[stream] = data.get(row.offset * strides[stream]..).unwrap_or_default();
        }
        reads[CONTROL_STREAM] = &self.controls;
        let [first, second] = &mut self.unseen;
        let mut writes: [&mut [f64]; 3] = [first, second, &mut self.notes];
        for ((write, output), stride) in
            writes.iter_mut().zip(outputs).zip(&strides[READ_STREAMS..])
        {
            *write = output.get_mut(row.offset * stride..).unwrap_or_default();
        }
        let Slot { program, frame } = &mut self.slots[slot];
        if let Some(journal) = &mut self.journal {
            let len = turns * program.kernel.written(0);
            // A kernel that writes nothing may run between a step and its entry.
            if len > 0 {
                journal.feed(&self.parts);
            }
            writes[0] = journal.room(len)?;
        }
        if program.uses_row {
            let firsts = self.first_rows.iter().cycle();
            let numbers = frame.port_mut(program.ports.row).iter_mut().zip(firsts);
            numbers.for_each(|(number, first)| *number = first + row.offset as f64);
        }
        let done = frame.run(turns, &reads, &mut writes);
        self.reports_at = program.notes.reports_at;
        self.watch.after(done * program.kernel.work)?;
        Ok(done)
    }

    /// Enters in the journal, if there is one, the next turns of those that a slot has just made.
    #[inline]
    pub fn record(&mut self, slot: usize, turns: usize, row: Row, lanes: u64) {
        if let Some(journal) = &mut self.journal {
            let stride = self.slots[slot].program.kernel.written(0);
            journal.enter(slot, row.piece.first + row.offset, (turns, stride), lanes);
        }
    }

    /// Gives some lanes back the state and the Λ that they had before the last turn.
    pub fn undo(&mut self, lanes: u64) {
        let Slot { program, frame } = &mut self.slots[self.current];
        let (mut before, nx) = (&self.notes[..], program.ports.states.len());
        let n_sensitivities = program.ports.columns.len() * nx;
        for (index, port) in program.ports.stepped().enumerate() {
            let values = frame.port_mut(port);
            let len = if index < n_sensitivities { values.len() } else { self.width };
            match (self.width, len) {
                (1, 1) => values.fill(before[0]),
                (1, _) => values.copy_from_slice(&before[..len]),
                _ => lanes_of(lanes).for_each(|lane| values[lane] = before[lane]),
            }
            before = &before[len..];
        }
    }

    /// Takes over the state and the Λ of some lanes from another slot.
    pub fn adopt(&mut self, slot: usize, lanes: u64) {
        if let Ok([target, source]) = self.slots.get_disjoint_mut([self.current, slot]) {
            for (port, theirs) in target.program.ports.stepped().zip(source.program.ports.stepped())
            {
                let (values, new) = (target.frame.port_mut(port), source.frame.port(theirs));
                lanes_of(lanes).for_each(|lane| values[lane] = new[lane]);
            }
        }
    }

    pub fn set_state(&mut self, state: usize, lane: usize, value: f64) {
        self.set(self.slots[self.current].program.ports.states[state], lane, value);
    }

    fn set(&mut self, port: Id, lane: usize, value: f64) {
        let values = self.slots[self.current].frame.port_mut(port);
        if self.width == 1 { values.fill(value) } else { values[lane] = value }
    }
}
