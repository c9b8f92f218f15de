//! The Gauss-Newton model of one record, from spans of it that different cores can take.
//!
//! A bare simulation reaches the start of a span sooner than the forward recursion does. Each span
//! starts Λ afresh, and the chain rule joins them. The cuts depend on the problem alone, so the
//! number of threads changes no result.

use super::record::{Outcome, Run};
use super::rollout::{Checkpoint, Rollout};
use crate::error::Result;
use crate::pool;
use std::ops::Range;
use std::sync::OnceLock;

/// A shorter run, in operations, ends before another core has woken.
const MIN_SPLIT_WORK: usize = 250_000;
/// Joining a span takes about as long as summing JᵀJ over a few dozen rows for each state.
const ROWS_PER_STATE: usize = 256;
/// Each span keeps a JᵀJ, so with more directions there are only two.
const MAX_FINELY_SPLIT: usize = 1000;

/// The Gauss-Newton model of a cost: value, gradient, and JᵀJ in rows.
#[derive(Default)]
pub struct Normal {
    pub cost: f64,
    pub gradient: Vec<f64>,
    /// Empty if only the gradient was asked for.
    pub gram: Vec<f64>,
    /// See `Tally`.
    pub is_eventful: bool,
}

impl From<Normal> for Outcome {
    fn from(normal: Normal) -> Self {
        Self { costs: vec![normal.cost], gradients: normal.gradient }
    }
}

/// What some rows contribute, in the directions of the parameters and of some starting states.
#[derive(Default)]
pub(super) struct Span {
    /// Its cost includes that of the checkpoint at which it started.
    pub normal: Normal,
    pub end: Checkpoint,
    /// Λ after the last row, in rows.
    pub lambda: Vec<f64>,
}

/// A way to run the forward recursion for one member. It begins at the record's initial state.
pub(super) trait Walk {
    /// Sets Λ and the gradient to zero.
    fn forget(&mut self);

    /// Goes on from `start`, with Λ and the gradient zero.
    fn restart(&mut self, start: &Checkpoint);

    /// See `Simulator::share_budget`.
    fn share_budget(&mut self, segments: usize);

    /// Runs `rows`, in the directions of the parameters and of all the states at their start.
    fn span(&mut self, run: &mut Run, rows: Range<usize>) -> Result<Span>;
}

pub(super) fn is_worth_splitting(rows: usize, work: usize) -> bool {
    work >= MIN_SPLIT_WORK && rows >= 64
}

fn cuts(run: &Run, work: usize) -> Vec<usize> {
    let (rows, nx) = (run.record.rows(), run.signature.n_states);
    let count = match run.signature.n_params + nx {
        _ if !is_worth_splitting(rows, work) => 1,
        // The recursion then takes about two simulations, and this gives two cores the same work.
        // With more directions, the simulation hardly counts.
        ..=16 => return vec![0, 2 * rows / 3, rows],
        17..=MAX_FINELY_SPLIT => (rows / (ROWS_PER_STATE * nx)).clamp(2, 8) & !1,
        _ => 2,
    };
    (0..=count).map(|i| i * rows / count).collect()
}

/// The whole record, in the signature's directions. `rollout` is asked for only if it is used.
pub(super) fn in_spans<'a, W: Walk>(
    run: Run<'a>,
    work: usize,
    new_walk: impl Fn(&Run<'a>) -> W + Sync,
    rollout: impl Fn() -> Result<Rollout<'a>> + Sync,
) -> Result<Normal> {
    let cuts = cuts(&run, work);
    let ends: Vec<OnceLock<Checkpoint>> = cuts[1..].iter().map(|_| OnceLock::new()).collect();
    let parts = pool::map(ends.len(), work, run.watch, |index| {
        let (mut run, mut walk, rows) = (run, new_walk(&run), cuts[index]..cuts[index + 1]);
        // A core that works alone finds the span before finished, and simulates nothing twice.
        match index.checked_sub(1).map(|before| ends[before].get()) {
            None => {}
            Some(Some(end)) => walk.restart(end),
            Some(None) => walk.restart(&rollout()?.checkpoint(run, rows.start)?),
        }
        let span = walk.span(&mut run, rows)?;
        ends[index].get_or_init(|| span.end.clone());
        Ok(span)
    })?;
    Ok(joined(parts, &run))
}

/// The spans of a whole record as one, in the signature's directions.
pub(super) fn joined(spans: Vec<Span>, run: &Run) -> Normal {
    let np = run.signature.n_params;
    let whole = spans.into_iter().reduce(|head, tail| head.followed_by(tail, np));
    let kept = Vec::from_iter((0..np).map(Some).chain(run.free_states().map(|x| Some(np + x?))));
    whole.map(|whole| whole.normal.restricted(&kept)).unwrap_or_default()
}

/// Zero times infinity is zero, as in the guarded chain rule.
fn add_multiple(sums: &mut [f64], factor: f64, entries: &[f64]) {
    if factor != 0.0 {
        let term = |entry: f64| if entry == 0.0 { 0.0 } else { factor * entry };
        sums.iter_mut().zip(entries).for_each(|(sum, &entry)| *sum += term(entry));
    }
}

impl Span {
    /// The two spans as one. The tail's starting state has the derivative Λ of the head's end.
    fn followed_by(self, mut tail: Span, np: usize) -> Span {
        let (Span { mut normal, lambda, .. }, mut factors) = (self, Vec::new());
        let n = normal.gradient.len();
        for matrix in [&mut tail.normal.gradient, &mut tail.normal.gram, &mut tail.lambda] {
            for row in matrix.chunks_mut(n) {
                factors.splice(.., row[np..].iter_mut().map(std::mem::take));
                factors.iter().zip(lambda.chunks(n)).for_each(|(&f, of)| add_multiple(row, f, of));
            }
        }
        add_multiple(&mut normal.gradient, 1.0, &tail.normal.gradient);
        let half = &tail.normal.gram;
        for (i, row) in normal.gram.chunks_mut(n).enumerate() {
            add_multiple(row, f64::from(i < np), &half[i * n..]);
            for (of_state, slopes) in half[np * n..].chunks(n).zip(lambda.chunks(n)) {
                add_multiple(row, slopes[i], of_state);
            }
        }
        normal.cost = if normal.cost.is_finite() { tail.normal.cost } else { f64::INFINITY };
        normal.is_eventful |= tail.normal.is_eventful;
        Span { normal, ..tail }
    }
}

impl Normal {
    /// The given directions only; `None` stands for one that is zero.
    fn restricted(self, kept: &[Option<usize>]) -> Normal {
        let n = self.gradient.len();
        if kept.iter().copied().eq((0..n).map(Some)) {
            return self;
        }
        let entry = |i: Option<usize>, j: Option<usize>| {
            i.zip(j).map_or(0.0, |(i, j)| self.gram[i * n + j])
        };
        let rows = if self.gram.is_empty() { &[] } else { kept };
        Normal {
            cost: self.cost,
            is_eventful: self.is_eventful,
            gradient: kept.iter().map(|i| i.map_or(0.0, |i| self.gradient[i])).collect(),
            gram: rows.iter().flat_map(|&i| kept.iter().map(move |&j| entry(i, j))).collect(),
        }
    }
}
