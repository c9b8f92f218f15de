//! Measured records, and the walk of a kernel along one.

use super::gather::Kept;
use super::stage::{DATA_STREAMS, Ports, Signature};
use super::stepping::{Simulator, first_lanes};
use crate::error::{Result, ensure};
use crate::kernel::Frame;
use crate::pool::Watch;
use crate::tape::plan::READ_STREAMS;
use std::ops::Range;
use std::sync::Arc;

/// Numbers that someone else owns, such as a NumPy array. Records never copy their data.
pub type Series = Arc<dyn AsRef<[f64]> + Send + Sync>;

/// A series from some place on.
struct Tail(Series, usize);

impl AsRef<[f64]> for Tail {
    fn as_ref(&self) -> &[f64] {
        (*self.0).as_ref().get(self.1..).unwrap_or_default()
    }
}

/// Consecutive rows of a record, with one series per data stream.
#[derive(Clone)]
pub struct Block {
    pub rows: usize,
    pub series: Vec<Series>,
}

/// A number that a record knows, or the place among the unknowns from which it takes it.
#[derive(Clone, Copy)]
pub enum Value {
    Known(f64),
    Unknown(usize),
}

impl Value {
    pub(super) fn place(self) -> Option<usize> {
        if let Self::Unknown(place) = self { Some(place) } else { None }
    }

    pub(super) fn at(self, v: &[f64]) -> f64 {
        match self {
            Self::Known(value) => value,
            Self::Unknown(place) => v[place],
        }
    }
}

#[derive(Clone, Default)]
pub struct Record {
    /// The last block is the last row alone; the step that follows it is discarded.
    pub blocks: Vec<Block>,
    pub constants: Arc<[f64]>,
    pub params: Arc<[Value]>,
    pub x0: Arc<[Value]>,
    /// If the initial state follows from the parameters, the caller appends it to the unknowns, and
    /// from this place on its Λ, states × parameters.
    pub x0_slopes: Option<usize>,
    pub kept: Kept,
}

/// Rows that one call of a kernel covers.
#[derive(Default)]
pub(super) struct Piece<'a> {
    pub first: usize,
    pub rows: usize,
    pub reads: [&'a [f64]; READ_STREAMS],
}

impl Record {
    pub fn rows(&self) -> usize {
        self.blocks.iter().map(|block| block.rows).sum()
    }

    pub(super) fn split_off_last_row(&mut self, widths: &[usize]) {
        if let Some(Block { rows: rows @ 2.., series }) = self.blocks.last_mut() {
            *rows -= 1;
            let tail = |(series, width): (&Series, &usize)| {
                Arc::new(Tail(series.clone(), rows.saturating_mul(*width))) as Series
            };
            let series = series.iter().zip(widths).map(tail).collect();
            self.blocks.push(Block { rows: 1, series });
        }
    }

    pub(super) fn validate_values(&self, signature: &Signature, n_unknowns: usize) -> Result<()> {
        let mut places = self.params.iter().chain(&*self.x0).filter_map(|value| value.place());
        let n_slopes = signature.n_states * signature.n_params;
        ensure!(
            self.constants.len() == signature.n_constants
                && self.params.len() == signature.n_params
                && self.x0.len() == signature.n_states
                && places.all(|place| place < n_unknowns)
                && self.x0_slopes.is_some() == signature.has_x0_slopes
                && self.x0_slopes.is_none_or(|at| at.saturating_add(n_slopes) <= n_unknowns),
            "a record does not match the stage's signature"
        );
        Ok(())
    }

    pub(super) fn validate_blocks(&self, signature: &Signature) -> Result<()> {
        ensure!(
            self.blocks.last().is_some_and(|block| block.rows == 1),
            "a record's last block must be one row"
        );
        for block in &self.blocks {
            ensure!(block.series.len() == signature.widths.len(), "a block lacks a series");
            let len = |stream: usize| (*block.series[stream]).as_ref().len();
            let last_row = |stream: usize| {
                block.rows.saturating_sub(1).saturating_mul(signature.widths[stream])
            };
            ensure!(
                (0..block.series.len()).all(|stream| last_row(stream) <= len(stream))
                    && signature
                        .columns
                        .iter()
                        .all(|&(stream, offset)| offset < len(stream) - last_row(stream)),
                "a series is shorter than its block"
            );
        }
        Ok(())
    }

    /// The block that has a row, and which of its rows that is.
    #[inline]
    pub(super) fn block_of(&self, mut row: usize) -> (&Block, usize) {
        let mut blocks = self.blocks.iter();
        loop {
            match blocks.next().expect("the row lies within the record") {
                block if row < block.rows => return (block, row),
                block => row -= block.rows,
            }
        }
    }

    /// Cuts `rows` into pieces of at most `limit` rows that do not cross blocks.
    pub(super) fn pieces<'a>(
        &'a self,
        widths: &'a [usize],
        rows: Range<usize>,
        limit: usize,
    ) -> impl Iterator<Item = Piece<'a>> {
        let mut end = 0;
        self.blocks.iter().flat_map(move |block| {
            let start = end;
            end += block.rows;
            let stop = end.min(rows.end);
            (start.max(rows.start)..stop).step_by(limit).map(move |first| {
                let mut reads: [&[f64]; READ_STREAMS] = [&[]; READ_STREAMS];
                for ((read, series), width) in
                    reads[..DATA_STREAMS].iter_mut().zip(&block.series).zip(widths)
                {
                    *read = &(**series).as_ref()[(first - start) * width..];
                }
                Piece { first, rows: limit.min(stop - first), reads }
            })
        })
    }
}

/// Up to 64 vectors of unknowns, by their `numbers` in a table of them.
#[derive(Clone, Copy)]
pub(super) struct Members<'a> {
    pub table: &'a [f64],
    pub n_unknowns: usize,
    pub numbers: &'a [usize],
}

impl<'a> Members<'a> {
    pub fn one(v: &'a [f64]) -> Self {
        Self { table: v, n_unknowns: v.len(), numbers: &[0] }
    }

    pub fn count(&self) -> usize {
        self.numbers.len()
    }

    /// Spare lanes repeat a member.
    pub fn vector(&self, lane: usize) -> &'a [f64] {
        &self.table[self.numbers[lane.min(self.count() - 1)] * self.n_unknowns..][..self.n_unknowns]
    }
}

/// One block of members on one record, and which of them have diverged.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub signature: &'a Signature,
    pub record: &'a Record,
    pub members: Members<'a>,
    pub watch: &'a Watch<'a>,
    pub diverged: u64,
}

impl<'a> Run<'a> {
    /// Sets the parameters, the constants and the initial state.
    pub fn start(&self, simulator: &mut Simulator) {
        let (frame, ports) = simulator.home_mut();
        self.set_fixed(frame, ports);
        for (&port, &value) in ports.states.iter().zip(&*self.record.x0) {
            self.set(frame.port_mut(port), value);
        }
    }

    /// Sets the parameters and the constants, and computes what follows from them.
    pub fn set_fixed(&self, frame: &mut Frame, ports: &Ports) {
        for (&port, &value) in ports.params.iter().zip(&*self.record.params) {
            self.set(frame.port_mut(port), value);
        }
        for (&port, &value) in ports.constants.iter().zip(&*self.record.constants) {
            frame.port_mut(port).fill(value);
        }
        frame.prepare();
    }

    fn set(&self, lanes: &mut [f64], value: Value) {
        if self.members.count() == 1 {
            return lanes.fill(value.at(self.members.vector(0)));
        }
        for (lane, target) in lanes.iter_mut().enumerate() {
            *target = value.at(self.members.vector(lane));
        }
    }

    /// A member's Λ at the start as (state, parameter, entry); nothing unless the initial state
    /// follows from the parameters.
    pub fn x0_slopes(&self, lane: usize) -> impl Iterator<Item = (usize, usize, f64)> + use<'a> {
        let Signature { n_states, n_params, .. } = *self.signature;
        let slopes = |at| &self.members.vector(lane)[at..][..n_states * n_params];
        let slopes = self.record.x0_slopes.map_or(&[][..], slopes).iter().enumerate();
        slopes.map(move |(i, &slope)| (i / n_params, i % n_params, slope))
    }

    pub fn pieces(
        &self,
        simulator: &Simulator,
        rows: Range<usize>,
    ) -> impl Iterator<Item = Piece<'a>> + use<'a> {
        self.record.pieces(&self.signature.widths, rows, simulator.home().0.kernel.piece_rows())
    }

    /// Runs a piece forwards. Returns how many of its rows, which are fewer if a journal is full.
    pub fn advance(
        &mut self,
        simulator: &mut Simulator,
        piece: &Piece,
        writes: &mut [&mut [f64]],
    ) -> Result<usize> {
        let (frame, ports) = simulator.home_mut();
        frame.port_mut(ports.row).fill(piece.first as f64);
        let is_last = piece.first + piece.rows == self.record.rows();
        let stepping = if is_last { 0 } else { first_lanes(self.members.count()) };
        let done = simulator.run(piece, stepping, writes)?;
        let (frame, ports) = simulator.home();
        let is_fine = frame.ports(&ports.states).iter().fold(true, |all, x| all & x.is_finite());
        let states = if is_last || is_fine { &[][..] } else { &ports.states };
        for &port in states.iter().chain([&ports.cost]) {
            for (lane, value) in frame.port(port)[..self.members.count()].iter().enumerate() {
                self.diverged |= u64::from(!value.is_finite()) << lane;
            }
        }
        if piece.first > 1 && !is_last {
            self.watch.check()?;
        }
        Ok(done)
    }

    /// Whether any member is still finite.
    pub fn is_alive(&self) -> bool {
        self.diverged != first_lanes(self.members.count())
    }

    /// Runs up to the row `end`, or until every member has diverged.
    pub fn advance_all(&mut self, simulator: &mut Simulator, end: usize) -> Result<()> {
        for piece in self.pieces(simulator, 0..end) {
            self.advance(simulator, &piece, &mut [])?;
            if !self.is_alive() {
                break;
            }
        }
        Ok(())
    }

    pub fn cost(&self, simulator: &Simulator, lane: usize) -> f64 {
        let (frame, ports) = simulator.home();
        if self.diverged >> lane & 1 == 1 { f64::INFINITY } else { frame.port(ports.cost)[lane] }
    }

    pub fn costs(&self, simulator: &Simulator) -> Vec<f64> {
        (0..self.members.count()).map(|lane| self.cost(simulator, lane)).collect()
    }

    /// The signature's free states, with `None` for those that this record fixes.
    pub fn free_states(&self) -> impl Iterator<Item = Option<usize>> + use<'a> {
        let x0 = &self.record.x0;
        self.signature.free_states.iter().map(|&state| x0[state].place().map(|_| state))
    }
}

/// What a run found: a cost per member, and per member a derivative for each direction.
#[derive(Default)]
pub(super) struct Outcome {
    pub costs: Vec<f64>,
    pub gradients: Vec<f64>,
}

impl Outcome {
    pub fn append(&mut self, other: Outcome) {
        if self.costs.is_empty() {
            *self = other;
        } else {
            self.costs.extend(other.costs);
            self.gradients.extend(other.gradients);
        }
    }
}
