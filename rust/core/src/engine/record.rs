//! Measured records, and the walk of a kernel along one.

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

/// Consecutive rows of a record, with one series per data stream.
pub struct Block {
    pub rows: usize,
    pub series: Vec<Series>,
}

pub struct Record {
    /// The last block is the last row alone; the step that follows it is discarded.
    pub blocks: Vec<Block>,
    pub constants: Vec<f64>,
    /// The initial state, where it is fixed.
    pub x0: Vec<f64>,
    /// For each state, where the vector of unknowns has its initial value.
    pub x0_places: Vec<Option<usize>>,
}

/// Rows that one call of a kernel covers.
pub(super) struct Piece<'a> {
    pub first: usize,
    pub rows: usize,
    pub reads: [&'a [f64]; READ_STREAMS],
}

impl Record {
    pub fn rows(&self) -> usize {
        self.blocks.iter().map(|block| block.rows).sum()
    }

    pub(super) fn validate(&self, signature: &Signature, n_unknowns: usize) -> Result<()> {
        let is_free = |(state, place): (usize, &Option<usize>)| {
            place.is_none_or(|place| {
                place < n_unknowns && signature.free_states.binary_search(&state).is_ok()
            })
        };
        ensure!(
            self.blocks.last().is_some_and(|block| block.rows == 1)
                && self.constants.len() == signature.n_constants
                && self.x0.len() == signature.n_states
                && self.x0_places.len() == signature.n_states
                && self.x0_places.iter().enumerate().all(is_free),
            "a record does not match the stage's signature"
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

/// Up to 64 vectors of unknowns, one after another.
#[derive(Clone, Copy)]
pub(super) struct Members<'a> {
    pub values: &'a [f64],
    pub count: usize,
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
    /// Sets the parameters, the constants and the initial state. Spare lanes repeat a member.
    pub fn start(&self, simulator: &mut Simulator) {
        let (frame, ports) = simulator.home_mut();
        self.set_fixed(frame, ports);
        for (state, &port) in ports.states.iter().enumerate() {
            match self.record.x0_places[state] {
                Some(place) => self.set(frame.port_mut(port), place),
                None => frame.port_mut(port).fill(self.record.x0[state]),
            }
        }
    }

    /// Sets the parameters and the constants, and computes what follows from them.
    pub fn set_fixed(&self, frame: &mut Frame, ports: &Ports) {
        for (place, &port) in ports.params.iter().enumerate() {
            self.set(frame.port_mut(port), place);
        }
        for (&port, &value) in ports.constants.iter().zip(&self.record.constants) {
            frame.port_mut(port).fill(value);
        }
        frame.prepare();
    }

    fn set(&self, lanes: &mut [f64], place: usize) {
        let Members { values, count } = self.members;
        if count == 1 {
            return lanes.fill(values[place]);
        }
        let n = values.len() / count;
        for (lane, value) in lanes.iter_mut().enumerate() {
            *value = values[lane.min(count - 1) * n + place];
        }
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
        let stepping = if is_last { 0 } else { first_lanes(self.members.count) };
        let done = simulator.run(piece, stepping, writes)?;
        let (frame, ports) = simulator.home();
        let is_fine = frame.ports(&ports.states).iter().fold(true, |all, x| all & x.is_finite());
        let states = if is_last || is_fine { &[][..] } else { &ports.states };
        for &port in states.iter().chain([&ports.cost]) {
            for (lane, value) in frame.port(port)[..self.members.count].iter().enumerate() {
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
        self.diverged != first_lanes(self.members.count)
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
        (0..self.members.count).map(|lane| self.cost(simulator, lane)).collect()
    }

    /// The signature's free states, with `None` for those that this record fixes.
    pub fn free_states(&self) -> impl Iterator<Item = Option<usize>> + use<'a> {
        let places = &self.record.x0_places;
        self.signature.free_states.iter().map(|&state| places[state].map(|_| state))
    }
}

/// What a run found: a cost per member, and per member a derivative for each direction.
pub(super) struct Outcome {
    pub costs: Vec<f64>,
    pub gradients: Vec<f64>,
}
