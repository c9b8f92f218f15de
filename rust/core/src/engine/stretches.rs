//! The adjoint for one member on a long record, with a *stretch* of the record in each lane.
//!
//! It serves a system that forgets its past, as a Kalman filter does. Each lane first runs from a
//! guess. Then it starts again from where the lane before it ended, until it has met its last run
//! to rounding. That takes further passes if the memory is longer than a stretch. The walk back
//! treats λ in the same way. Sums are kept by chunks of rows, so that a run replaces just those that
//! it covers. If the runs do not meet, there is no result.

use super::Engine;
use super::adjoint::{Adjoint, BUDGET, through_x0, with_trajectory};
use super::record::{Outcome, Record, Run};
use super::stage::{Lanes, STORED_STREAM, Signature};
use crate::error::Result;
use crate::graph::Id;
use crate::graph::derive::Care;
use crate::kernel::{Aligned, Frame};
use crate::tape::plan::READ_STREAMS;
use std::ops::Range;
use std::sync::OnceLock;

/// Two runs are compared after so many turns.
const CHUNK: usize = 128;
/// In a shorter record, a usual filter's memory would take up all that the lanes save.
const LEAST_ROWS: usize = 8 * CHUNK;
/// Values have met within this share of their size. Rounding alone keeps them a few ε apart.
const MET: f64 = 64.0 * f64::EPSILON;

/// A record's columns, turn by turn and lane by lane. The last lane ends with zeros.
fn gathered(record: &Record, signature: &Signature, lanes: usize) -> Aligned {
    let (turns, columns) = (record.rows().div_ceil(lanes), &signature.columns);
    let mut table = Aligned::zeros(turns * columns.len() * lanes);
    for piece in record.pieces(&signature.widths, 0..record.rows(), usize::MAX) {
        for row in 0..piece.rows {
            let (lane, turn) = ((piece.first + row) / turns, (piece.first + row) % turns);
            let targets =
                table[turn * columns.len() * lanes..].iter_mut().skip(lane).step_by(lanes);
            for (target, &(stream, offset)) in targets.zip(columns) {
                *target = piece.reads[stream][row * signature.widths[stream] + offset];
            }
        }
    }
    table
}

/// The way forwards or back. All its tables have the lanes on their last axis.
struct Way<'a> {
    frame: Frame,
    is_backward: bool,
    /// The ports that go from turn to turn, and those that add up.
    carried: &'a [Id],
    summed: &'a [Id],
}

impl Way<'_> {
    fn set_carried(&mut self, values: &[f64], lanes: usize) {
        for (&port, values) in self.carried.iter().zip(values.chunks(lanes)) {
            self.frame.port_mut(port).copy_from_slice(values);
        }
    }

    fn read(&self, ports: &[Id]) -> Vec<f64> {
        let mut values = Vec::with_capacity(ports.len() * self.frame.kernel.shape.lanes());
        ports.iter().for_each(|&port| values.extend_from_slice(self.frame.port(port)));
        values
    }
}

/// What the latest run through a chunk has carried out of it, and has summed in it.
struct Passed {
    carried: Vec<f64>,
    sums: Vec<f64>,
}

/// What a way carries out of its last turn, and each sum over all chunks and lanes.
struct Walked {
    end: Vec<f64>,
    totals: Vec<f64>,
}

struct Stretches<'a> {
    run: &'a Run<'a>,
    row_port: Id,
    table: &'a [f64],
    trajectory: &'a mut [f64],
    lanes: usize,
    turns: usize,
    /// The turn at which the record ends in the last lane. No chunk reaches across it.
    end: usize,
}

impl Stretches<'_> {
    fn chunks(&self, way: &Way) -> Vec<Range<usize>> {
        let whole = (0..self.end).step_by(CHUNK).map(|first| first..self.end.min(first + CHUNK));
        let mut chunks =
            Vec::from_iter(whole.chain((self.end < self.turns).then_some(self.end..self.turns)));
        if way.is_backward {
            chunks.reverse();
        }
        chunks
    }

    fn run_chunk(&mut self, way: &mut Way, turns: Range<usize>) -> Result<()> {
        let (frame, last) = (&mut way.frame, self.lanes - 1);
        way.summed.iter().for_each(|&port| frame.port_mut(port).fill(0.0));
        let first = if way.is_backward { turns.end - 1 } else { turns.start };
        for (lane, row) in frame.port_mut(self.row_port).iter_mut().enumerate() {
            *row = (lane * self.turns + first) as f64;
        }
        let stride = self.trajectory.len() / self.turns;
        let stored = &mut self.trajectory[turns.start * stride..];
        let mut reads: [&[f64]; READ_STREAMS] = [&[]; READ_STREAMS];
        reads[0] = &self.table[turns.start * frame.kernel.strides[0]..];
        if way.is_backward {
            reads[STORED_STREAM] = stored;
            frame.run(turns.len(), &reads, &mut []);
        } else {
            frame.run(turns.len(), &reads, &mut [stored]);
        }
        if turns.start >= self.end {
            way.carried.iter().chain(way.summed).for_each(|&port| frame.port_mut(port)[last] = 0.0);
        }
        self.run.watch.check()
    }

    /// What each lane starts from, if the lanes have ended at `end`.
    fn handed_on(&self, way: &Way, start: &[f64], end: &[f64]) -> Vec<f64> {
        let (mut starts, lanes) = (start.to_vec(), self.lanes);
        for (own, others) in starts.chunks_mut(lanes).zip(end.chunks(lanes)) {
            if way.is_backward {
                own[..lanes - 1].copy_from_slice(&others[1..]);
            } else {
                own[1..].copy_from_slice(&others[..lanes - 1]);
            }
        }
        starts
    }

    /// Runs the lanes from `before`, until they meet what `passed` has of an earlier run. Returns
    /// how far they then were from that, or `None` if they are not finite.
    fn pass(
        &mut self,
        way: &mut Way,
        mut before: Vec<f64>,
        passed: &mut Vec<Passed>,
    ) -> Result<Option<f64>> {
        way.set_carried(&before, self.lanes);
        let mut distance = f64::INFINITY;
        for (index, turns) in self.chunks(way).into_iter().enumerate() {
            self.run_chunk(way, turns)?;
            let now = Passed { carried: way.read(way.carried), sums: way.read(way.summed) };
            if !now.carried.iter().all(|value| value.is_finite()) {
                return Ok(None);
            }
            let Some(earlier) = passed.get_mut(index) else {
                passed.push(now);
                continue;
            };
            let apart = |((now, then), before): ((&f64, &f64), &f64)| {
                (now - then).abs() / then.abs().max(before.abs()).max(f64::MIN_POSITIVE)
            };
            let each = now.carried.iter().zip(&earlier.carried).zip(&before).map(apart);
            distance = each.fold(0.0, f64::max);
            before.copy_from_slice(&now.carried);
            *earlier = now;
            if distance <= MET {
                break;
            }
        }
        Ok(Some(distance))
    }

    /// `start` is right for the lane in which this way begins, and a guess for the others. `None`
    /// unless each lane stays finite, and the runs approach each other at a pace at which they meet
    /// within half of the record's rows.
    fn walk(&mut self, way: &mut Way, start: &[f64]) -> Result<Option<Walked>> {
        let (mut passed, mut starts, most) = (Vec::new(), start.to_vec(), self.lanes / 2);
        for again in 0..=most {
            let Some(distance) = self.pass(way, starts, &mut passed)? else {
                break;
            };
            let end = &passed[passed.len() - 1].carried;
            if distance <= MET {
                let mut totals = vec![0.0; way.summed.len()];
                for chunk in &passed {
                    for (total, sums) in totals.iter_mut().zip(chunk.sums.chunks(self.lanes)) {
                        *total += sums.iter().sum::<f64>();
                    }
                }
                return Ok(Some(Walked { end: end.clone(), totals }));
            }
            if again > 0 && distance > MET.powf(again as f64 / most as f64) {
                break;
            }
            starts = self.handed_on(way, start, end);
        }
        Ok(None)
    }

    fn both_ways(&mut self, adjoint: &Adjoint) -> Result<Option<Outcome>> {
        let (run, lanes, ports) = (self.run, self.lanes, &adjoint.forward.ports);
        let mut frame = adjoint.forward.kernel.frame();
        run.set_fixed(&mut frame, ports);
        let summed = std::slice::from_ref(&ports.cost);
        let mut way = Way { frame, is_backward: false, carried: &ports.states, summed };
        let x0 = run.record.x0.iter().map(|value| value.at(run.members.vector(0)));
        let x0 = Vec::from_iter(x0.flat_map(|value| std::iter::repeat_n(value, lanes)));
        let Some(Walked { totals: costs, .. }) = self.walk(&mut way, &x0)? else {
            return Ok(None);
        };
        let (frame, carried, summed) =
            (adjoint.backward_frame(run), &adjoint.lambda, &adjoint.sums);
        let mut way = Way { frame, is_backward: true, carried, summed };
        let Some(Walked { end, totals }) = self.walk(&mut way, &vec![0.0; x0.len()])? else {
            return Ok(None);
        };
        // The first lane has λ at the record's start, and now takes the sums of all.
        way.set_carried(&end, lanes);
        summed.iter().zip(totals).for_each(|(&port, total)| way.frame.port_mut(port)[0] = total);
        let halves =
            way.frame.results().iter().step_by(lanes).take(run.signature.adjoint_results());
        let gradients = Vec::from_iter(halves.map(|half| 2.0 * half));
        let is_finite = costs.iter().chain(&gradients).all(|value| value.is_finite());
        Ok(is_finite.then(|| through_x0(run, Outcome { costs, gradients })))
    }
}

impl Engine {
    /// `None` if the record or the model does not suit stretches, or if anything is not finite.
    /// `table` keeps the record as `gathered` gives it.
    pub(super) fn gradient_in_stretches(
        &self,
        run: &Run,
        table: &OnceLock<Aligned>,
    ) -> Result<Option<Outcome>> {
        let (lanes, rows) = (self.width(Lanes::Segments), run.record.rows());
        let turns = rows.div_ceil(lanes);
        let fits = |numbers_per_row: usize| turns * lanes * numbers_per_row <= BUDGET;
        let is_simple = self.signature.forgets && !self.is_stepped && !self.has_arrays;
        if !is_simple || rows < LEAST_ROWS || !fits(self.signature.columns.len()) {
            return Ok(None);
        }
        let adjoint = self.adjoint(&self.row_part(), Lanes::Segments, Care::Plain)?;
        let stride = adjoint.forward.kernel.written(0);
        if !fits(stride / lanes) {
            return Ok(None);
        }
        let table = table.get_or_init(|| gathered(run.record, &self.signature, lanes));
        let (row_port, end) = (adjoint.forward.ports.row, rows - (lanes - 1) * turns);
        with_trajectory(turns * stride, |trajectory| {
            Stretches { run, row_port, table, trajectory, lanes, turns, end }.both_ways(&adjoint)
        })
    }
}
