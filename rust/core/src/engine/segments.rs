//! Multiple shooting: many short runs, each from a starting state of its own.
//!
//! With few directions the segments go in the lanes, and each kernel sums its own JᵀJ. With many,
//! the directions fill the lanes and the segments take turns.

use super::bundle::{Bundle, Leg, Start};
use super::lanes::Lanes;
use super::record::{Members, Run};
use super::rollout::Checkpoint;
use super::source::Rows;
use super::span::{Span, Walk};
use super::{Engine, tangent};
use crate::error::{Result, ensure, ensure_fits};
use crate::graph::derive::Care;
use crate::pool::{self, Watch};
use std::ops::Range;

/// Jobs have at least this many rows, and their number depends on nothing but the segments.
const JOB_ROWS: usize = 2048;

pub struct Segment {
    pub record: usize,
    pub rows: Range<usize>,
}

/// The Gauss-Newton model of the segments' costs. With n = parameters + states, in that order:
#[derive(Default)]
pub struct Shots {
    /// One per segment; infinite if it diverged.
    pub costs: Vec<f64>,
    /// Per segment, the state that follows its last row, and that state's derivative (states × n).
    pub ends: Vec<f64>,
    pub lambdas: Vec<f64>,
    /// Per segment, the gradient for its starting state, and those rows of JᵀJ (states × n).
    pub state_gradients: Vec<f64>,
    pub state_grams: Vec<f64>,
    /// For the parameters alone, summed over each run of segments that belong to one record.
    pub gradients: Vec<f64>,
    pub grams: Vec<f64>,
    records: Vec<usize>,
}

fn add_into(sums: &mut [f64], terms: &[f64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
}

impl Shots {
    /// Adds to the last record's sums, or starts new ones. `rows` are those of JᵀJ.
    fn add<'a>(&mut self, record: usize, gradient: &[f64], rows: impl Iterator<Item = &'a [f64]>) {
        let np = gradient.len();
        if self.records.last() != Some(&record) {
            self.records.push(record);
            self.gradients.resize(self.records.len() * np, 0.0);
            self.grams.resize(self.records.len() * np * np, 0.0);
        }
        let last = self.records.len() - 1;
        add_into(&mut self.gradients[last * np..], gradient);
        for (sums, row) in self.grams[last * np * np..].chunks_mut(np.max(1)).zip(rows) {
            add_into(sums, row);
        }
    }

    /// Nothing follows the last segment of a record, so its end is left at zero.
    fn push(&mut self, span: &Span, record: usize, is_last: bool) {
        let n = span.normal.gradient.len();
        let np = n - span.end.states.len();
        let kept = |&value: &f64| if is_last { 0.0 } else { value };
        let finite = is_last || span.end.states.iter().all(|state| state.is_finite());
        self.costs.push(if finite && span.normal.cost.is_finite() {
            span.normal.cost
        } else {
            f64::INFINITY
        });
        self.ends.extend(span.end.states.iter().map(kept));
        self.lambdas.extend(span.lambda.iter().map(kept));
        self.state_gradients.extend(&span.normal.gradient[np..]);
        self.state_grams.extend(&span.normal.gram[np * n..]);
        self.add(record, &span.normal.gradient[..np], span.normal.gram.chunks(n));
    }

    fn append(&mut self, other: Shots) {
        self.costs.extend(other.costs);
        self.ends.extend(other.ends);
        self.lambdas.extend(other.lambdas);
        self.state_gradients.extend(other.state_gradients);
        self.state_grams.extend(other.state_grams);
        let np = other.gradients.len() / other.records.len().max(1);
        for (index, &record) in other.records.iter().enumerate() {
            let rows = other.grams[index * np * np..].chunks(np.max(1));
            self.add(record, &other.gradients[index * np..][..np], rows);
        }
    }

    /// Whether the costs are finite and a derivative is not.
    pub(super) fn lacks_derivatives(&self) -> bool {
        let derivatives =
            [&self.lambdas, &self.state_gradients, &self.state_grams, &self.gradients, &self.grams];
        self.costs.iter().all(|cost| cost.is_finite())
            && derivatives.into_iter().flatten().any(|d| !d.is_finite())
    }
}

pub(super) struct Shooting<'a> {
    pub engine: &'a Engine,
    pub records: &'a [Rows<'a>],
    pub v: &'a [f64],
    pub watch: &'a Watch<'a>,
}

impl Shooting<'_> {
    /// `starts` has a state for each segment, which lies within its record. The engine must have
    /// all states free.
    pub fn run(&self, segments: &[Segment], starts: &[f64], care: Care) -> Result<Shots> {
        let signature = self.engine.signature();
        let (nx, n) = (signature.n_states, signature.directions());
        ensure!(
            signature.free_states.iter().copied().eq(0..nx) && starts.len() == segments.len() * nx,
            "the segments do not fit the problem"
        );
        ensure_fits(&[4, segments.len(), nx, n], "multiple shooting")?;
        ensure_fits(&[2, self.records.len(), n, n], "multiple shooting")?;
        let rows: usize = segments.iter().map(|segment| segment.rows.len()).sum();
        let in_lanes = self.engine.fits_in_lanes(n) && segments.len() >= 4;
        let per_job = (segments.len() * JOB_ROWS).div_ceil(rows.max(1)).max(segments.len() / 32);
        let per_job = per_job.max(1).next_multiple_of(if in_lanes { 8 } else { 1 });
        let count = segments.len();
        let parts = pool::map(
            segments.len().div_ceil(per_job),
            rows * self.engine.row_work() * n,
            self.watch,
            |job| {
                let range = job * per_job..segments.len().min((job + 1) * per_job);
                let (starts, segments) =
                    (&starts[range.start * nx..range.end * nx], &segments[range]);
                if in_lanes {
                    self.side_by_side(segments, starts, care, count)
                } else if self.engine.suits_slopes() {
                    let slopes = self.engine.slopes(care, true)?;
                    self.in_turn(segments, starts, |run| slopes.walk(run), count)
                } else {
                    let tangent =
                        self.engine.tangent(Lanes::One, tangent::Output::Jacobian, care)?;
                    self.in_turn(segments, starts, |run| tangent.walk(run), count)
                }
            },
        )?;
        let mut shots = Shots::default();
        parts.into_iter().for_each(|part| shots.append(part));
        Ok(shots)
    }

    fn record_run(&self, segment: &Segment) -> Run<'_> {
        self.records[segment.record]
            .run((self.engine.signature(), self.watch), Members::one(self.v))
    }

    fn is_last(&self, segment: &Segment) -> bool {
        segment.rows.end == self.records[segment.record].record().rows()
    }

    /// The segments are some of `count`.
    fn in_turn<'a, W: Walk>(
        &'a self,
        segments: &[Segment],
        starts: &[f64],
        new_walk: impl Fn(&Run<'a>) -> W,
        count: usize,
    ) -> Result<Shots> {
        let mut starts = starts.chunks(self.engine.signature().n_states);
        let mut shots = Shots::default();
        for group in segments.chunk_by(|a, b| a.record == b.record) {
            let mut walk = new_walk(&self.record_run(&group[0]));
            walk.share_budget(count);
            for (segment, start) in group.iter().zip(&mut starts) {
                walk.restart(&Checkpoint::at(start));
                let span = walk.span(&mut self.record_run(segment), segment.rows.clone())?;
                shots.push(&span, segment.record, self.is_last(segment));
            }
        }
        Ok(shots)
    }

    fn side_by_side(
        &self,
        segments: &[Segment],
        starts: &[f64],
        care: Care,
        count: usize,
    ) -> Result<Shots> {
        let lanes = Lanes::Segments { vectors: 1 };
        let tangent = self.engine.tangent(lanes, tangent::Output::Jacobian, care)?;
        let mut starts = starts.chunks(self.engine.signature().n_states);
        let mut shots = Shots::default();
        for block in segments.chunks(self.engine.width(lanes)) {
            let mut simulator = tangent.simulator(self.watch);
            simulator.share_budget(count);
            let leg = |segment: &Segment| Leg {
                run: self.record_run(segment),
                rows: segment.rows.clone(),
                start: Start::Afresh(starts.next().unwrap_or_default()),
            };
            let spans = Bundle::new(simulator, block.iter().map(leg).collect(), 0).spans()?;
            for (segment, span) in block.iter().zip(&spans) {
                shots.push(span, segment.record, self.is_last(segment));
            }
        }
        Ok(shots)
    }
}
