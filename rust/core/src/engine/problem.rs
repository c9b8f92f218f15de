//! The cost of several records as a function of one vector: it picks kernels and deals out jobs.

use super::gather::MOST_KEPT;
use super::lanes::{Lanes, MAX_UNROLLED};
use super::program::Recipe;
use super::record::{Members, Outcome, Run};
use super::segments::{Segment, Shooting, Shots};
use super::source::{Rows, Source};
use super::span::in_spans;
use super::{Engine, Failure, Normal, Tally, rollout, tangent};
use crate::error::{Error, Result, ensure};
use crate::graph::derive::Care;
use crate::pool::{self, Watch};
use crate::stability::{Options, Report};
use crate::wide::Wide;
use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Forward,
    Adjoint,
    Auto,
}

impl Mode {
    pub fn from_name(name: &str) -> Result<Self> {
        match name {
            "forward" => Ok(Self::Forward),
            "adjoint" => Ok(Self::Adjoint),
            "auto" => Ok(Self::Auto),
            _ => Err(Error::Invalid(format!(
                "mode must be 'forward', 'adjoint' or 'auto', got '{name}'"
            ))),
        }
    }
}

/// Each record says where among the unknowns its parameters and its initial state are.
pub struct Problem {
    pub(super) engine: Arc<Engine>,
    pub(super) records: Vec<Source>,
    /// Of all records.
    rows: usize,
    n_unknowns: usize,
    /// For each record and direction, the unknown that it is, if it is one.
    places: Vec<Vec<Option<usize>>>,
    /// Whether the forward and the adjoint recursion have needed `Care::Guarded` before.
    needs_care: [AtomicBool; 2],
}

impl Problem {
    pub fn new(engine: Arc<Engine>, records: Vec<Source>, n_unknowns: usize) -> Result<Self> {
        let signature = engine.signature();
        ensure!(!records.is_empty(), "a problem needs a record");
        let mut places = Vec::new();
        for source @ Source { record, .. } in &records {
            source.validate(signature, n_unknowns)?;
            let states = signature.free_states.iter().map(|&state| &record.x0[state]);
            places.push(record.params.iter().chain(states).map(|value| value.place()).collect());
        }
        let rows: usize = records.iter().map(Source::len).sum();
        if rows.saturating_mul(signature.widths.iter().sum()) <= MOST_KEPT {
            records.iter().for_each(Source::allow_keeping);
        }
        Ok(Self { engine, records, rows, n_unknowns, places, needs_care: Default::default() })
    }

    pub fn n_unknowns(&self) -> usize {
        self.n_unknowns
    }

    pub(super) fn rows_of(&self, record: usize, v: &[f64]) -> Result<Rows<'_>> {
        ensure!(record < self.records.len(), "there is no record {record}");
        ensure!(
            v.len() == self.n_unknowns,
            "expected {} unknowns, got {}",
            self.n_unknowns,
            v.len()
        );
        self.records[record].rows(v)
    }

    pub(super) fn single<'a>(&'a self, rows: &'a Rows, v: &'a [f64], watch: &'a Watch) -> Run<'a> {
        rows.run((self.engine.signature(), watch), Members::one(v))
    }

    /// Operations of one simulation of every record.
    pub fn work(&self) -> usize {
        self.rows * self.engine.row_work()
    }

    /// The members in the order of their delays, since only those with like ones can run together.
    fn by_delay(&self, v: &[f64], count: usize) -> Cow<'static, [usize]> {
        if count == 1 {
            return Cow::Borrowed(&[0]);
        }
        let mut order = Vec::from_iter(0..count);
        for place in self.records[0].delays().iter().rev().filter_map(|delay| delay.place()) {
            let delay = |member: usize| v[member * self.n_unknowns + place];
            order.sort_by(|&a, &b| delay(a).total_cmp(&delay(b)));
        }
        order.into()
    }

    /// See `vectors_for`. There are not so many that a core goes idle.
    fn member_lanes(&self, count: usize, sweeps: usize) -> Lanes {
        let available = (count / self.engine.backend.width() / pool::threads()).max(1);
        Lanes::Members { vectors: self.engine.vectors_for(sweeps).min(1 << available.ilog2()) }
    }

    /// The recursion that `Mode::Auto` takes, for one member or for a batch.
    pub fn auto_mode(&self, batch: bool) -> Mode {
        let directions = self.engine.signature().directions();
        let cheap = if batch { 2 } else { 2 * self.engine.backend.width() };
        if directions <= cheap { Mode::Forward } else { Mode::Adjoint }
    }

    /// Runs `job` for each block of members on each record, and adds up the records in order, so
    /// that no result depends on the number of threads.
    fn sum_jobs(
        &self,
        v: &[f64],
        lanes: Lanes,
        (costs, gradients): (&mut [f64], &mut [f64]),
        watch: &Watch,
        job: impl Fn(Run) -> Result<Outcome> + Sync,
    ) -> Result<()> {
        let (count, n, records) = (costs.len(), self.n_unknowns, self.records.len());
        ensure!(v.len() == count * n, "expected {count} vectors of {n} unknowns");
        let block = self.engine.width(lanes);
        let blocks = count.div_ceil(block);
        let order = self.by_delay(v, count);
        let numbers = |index: usize| {
            &order[index / records * block..][..block.min(count - index / records * block)]
        };
        let job = |index: usize| {
            let members = Members { table: v, n_unknowns: n, numbers: numbers(index) };
            let mut all = Outcome::default();
            let context = (self.engine.signature(), watch);
            self.records[index % records].for_each_run(context, members, |run, _| {
                job(run).map(|outcome| all.append(outcome))
            })?;
            Ok(all)
        };
        // A lone job goes without the bookkeeping, which a short record would notice.
        let (lone, many);
        let outcomes: &[Outcome] = if blocks * records == 1 {
            lone = [job(0)?];
            &lone
        } else {
            many = pool::map(blocks * records, 2 * blocks * self.work(), watch, job)?;
            &many
        };
        costs.fill(0.0);
        gradients.fill(0.0);
        for (index, outcome) in outcomes.iter().enumerate() {
            let (members, places) = (numbers(index), &self.places[index % records]);
            members.iter().zip(&outcome.costs).for_each(|(&member, cost)| costs[member] += cost);
            for (member, slopes) in
                members.iter().zip(outcome.gradients.chunks(places.len().max(1)))
            {
                for (place, slope) in places.iter().zip(slopes) {
                    if let Some(place) = place {
                        gradients[member * n + place] += slope;
                    }
                }
            }
        }
        for (cost, gradient) in costs.iter().zip(gradients.chunks_mut(n.max(1))) {
            if !cost.is_finite() {
                gradient.fill(f64::NAN);
            }
        }
        Ok(())
    }

    /// One cost for each vector of unknowns in `v`; infinite if the member diverged.
    /// `batch` is as for `gradients`.
    pub fn costs(&self, v: &[f64], batch: bool, costs: &mut [f64], watch: &Watch) -> Result<()> {
        let lanes = if costs.len() == 1 || self.engine.is_wide() {
            Lanes::One
        } else {
            self.member_lanes(costs.len(), 0)
        };
        self.sum_jobs(v, lanes, (costs, &mut []), watch, |run| {
            if !batch
                && let Some(normal) =
                    self.engine.in_stretches(run, &[Recipe::Rollout(rollout::Output::Cost)])?
            {
                return Ok(normal.into());
            }
            self.engine.rollout(lanes, rollout::Output::Cost)?.cost(run)
        })
    }

    /// Costs and gradients. A diverged member's gradient is NaN.
    ///
    /// `batch` says that `v` is part of a batch, however small, so that a member's result does
    /// not depend on its company.
    pub fn gradients(
        &self,
        v: &[f64],
        mode: Mode,
        batch: bool,
        (costs, gradients): (&mut [f64], &mut [f64]),
        watch: &Watch,
    ) -> Result<()> {
        ensure!(gradients.len() == v.len(), "the gradients must be shaped like the unknowns");
        let is_free = mode == Mode::Auto;
        let mode = if is_free { self.auto_mode(batch) } else { mode };
        let directions = self.engine.signature().directions();
        let lanes = match mode {
            _ if !batch => Lanes::One,
            Mode::Forward if directions * self.engine.effort.operations > MAX_UNROLLED => {
                Lanes::One
            }
            Mode::Forward => self.member_lanes(costs.len(), directions),
            _ if self.engine.is_wide() => Lanes::One,
            _ => self.member_lanes(costs.len(), 2),
        };
        self.sum_jobs(v, lanes, (costs, gradients), watch, |run| {
            let attempt = |care| {
                let mut recipes =
                    [Recipe::Tangent(tangent::Output::Gradient, care), Recipe::Store(care)];
                recipes.rotate_left(usize::from(mode == Mode::Adjoint));
                if !batch
                    && let Some(normal) =
                        self.engine.in_stretches(run, &recipes[..if is_free { 2 } else { 1 }])?
                {
                    return Ok(normal.into());
                }
                match mode {
                    Mode::Forward => self.forward(run, lanes, care),
                    _ => self.engine.adjoint_gradient(run, lanes, care),
                }
            };
            self.carefully(mode, attempt, |outcome: &Outcome| {
                failures(&outcome.costs, &outcome.gradients).count()
            })
        })?;
        if failures(costs, gradients).next().is_none() {
            return Ok(());
        }
        let overflowed: Vec<usize> = failures(costs, gradients).collect();
        let (n, work) = (self.n_unknowns, overflowed.len() * directions * self.work());
        let mended = pool::map(overflowed.len(), work, watch, |i| {
            self.widely(&v[overflowed[i] * n..][..n], watch)
        })?;
        for (member, gradient) in overflowed.into_iter().zip(mended) {
            gradients[member * n..][..n].copy_from_slice(&gradient);
        }
        Ok(())
    }

    /// The last resort for a gradient that overflows: each entry is a number or a signed infinity.
    /// It is NaN if a step has no derivative.
    fn widely(&self, v: &[f64], watch: &Watch) -> Result<Vec<f64>> {
        let mut gradient = vec![Wide::default(); self.n_unknowns];
        for (index, source @ Source { record, .. }) in self.records.iter().enumerate() {
            let report = self.stability(index, v, Options::default(), watch)?;
            if report.rows < source.len() {
                return Ok(vec![f64::NAN; self.n_unknowns]);
            }
            let places = record.params.iter().chain(&*record.x0).map(|value| value.place());
            for (place, slope) in places.zip(report.gradient) {
                if let Some(place) = place {
                    gradient[place] = gradient[place] + slope;
                }
            }
        }
        Ok(gradient.into_iter().map(Wide::to_f64).collect())
    }

    /// The gradient of one record in wide numbers, and the measures of its growth.
    pub fn stability(
        &self,
        record: usize,
        v: &[f64],
        options: Options,
        watch: &Watch,
    ) -> Result<Report> {
        let (rows, Options { truncate, curves, state_sizes }) = (self.rows_of(record, v)?, options);
        let report = rows.keeping_measured(1, [curves], |[curves]| {
            let options = Options { truncate, curves, state_sizes };
            self.engine.stability(self.single(&rows, v, watch), options)
        })?;
        if report.rows == rows.record().rows() {
            return Ok(Report { rows: self.records[record].len(), ..report });
        }
        // A fault on the way from a row to the next belongs to the former.
        Ok(Report { rows: rows.measured_before(report.rows + 1).saturating_sub(1), ..report })
    }

    /// Under error control, the steps that a record takes, and why it gives up if it does.
    pub fn account(
        &self,
        record: usize,
        v: &[f64],
        watch: &Watch,
    ) -> Result<Option<(Tally, Option<Failure>)>> {
        let rollout = self.engine.rollout(Lanes::One, rollout::Output::Cost)?;
        let rows = self.rows_of(record, v)?;
        let mut account = rollout.account(self.single(&rows, v, watch))?;
        if let (Rows::Events(events), Some((_, Some(failure)))) = (&rows, &mut account) {
            failure.time = Some(events.time(failure.row, failure.fraction));
            failure.row = events.rows_before(failure.row + 1).saturating_sub(1);
        }
        Ok(account)
    }

    /// The inputs of a row's function if it starts from `state`. Then each point at which the
    /// right-hand side is evaluated on the way to the next row: a state and a fraction. On a
    /// timeline, they are those of the last event on that way which the run reaches.
    pub fn points(
        &self,
        record: usize,
        v: &[f64],
        (mut row, mut state): (usize, &[f64]),
        watch: &Watch,
    ) -> Result<[Vec<f64>; 2]> {
        let (rows, signature) = (self.rows_of(record, v)?, self.engine.signature());
        let (run, nx) = (self.single(&rows, v, watch), signature.n_states);
        ensure!(row < self.records[record].len() && state.len() == nx, "there is no such row");
        let mut states;
        if let Rows::Events(events) = &rows {
            states = vec![0.0; run.record.rows() * nx];
            let mut outputs = vec![0.0; run.record.rows() * signature.n_outputs];
            let rollout = self.engine.rollout(Lanes::One, rollout::Output::Trajectory)?;
            rollout.write(run, &mut states, &mut outputs)?;
            let way = events.between(row..row + 1);
            row = way.clone().rfind(|at| all_finite(&states[at * nx..][..nx])).unwrap_or(way.start);
            state = &states[row * nx..][..nx];
        }
        let params = Vec::from_iter(run.record.params.iter().map(|value| value.at(v)));
        let mut inputs = [state, &params, &run.record.constants, &[row as f64]].concat();
        for piece in run.record.pieces(&signature.widths, row..row + 1, 1) {
            inputs.extend(signature.columns.iter().map(|&(stream, at)| piece.reads[stream][at]));
        }
        Ok([inputs, self.engine.points(run, row, state)?])
    }

    fn forward(&self, run: Run, lanes: Lanes, care: Care) -> Result<Outcome> {
        if lanes != Lanes::One {
            return self.engine.tangent(lanes, tangent::Output::Gradient, care)?.gradients(run);
        }
        self.normal(run, tangent::Output::Gradient, care).map(Outcome::from)
    }

    pub(super) fn normal(&self, run: Run, output: tangent::Output, care: Care) -> Result<Normal> {
        let rollout = || self.engine.rollout(Lanes::One, rollout::Output::Cost);
        if output == tangent::Output::Jacobian && self.engine.suits_slopes() {
            let slopes = self.engine.slopes(care, true)?;
            let work = run.record.rows() * slopes.row_work();
            return in_spans(run, work, |run| slopes.walk(run), rollout);
        }
        self.engine.tangent(Lanes::One, output, care)?.normal(run, rollout)
    }

    /// Tries the plain chain rule, and the guarded one if a finite cost has a non-finite
    /// derivative; `failures` counts those. Once guarding has helped, it comes first.
    pub(super) fn carefully<T>(
        &self,
        mode: Mode,
        mut attempt: impl FnMut(Care) -> Result<T>,
        failures: impl Fn(&T) -> usize,
    ) -> Result<T> {
        let needs_care = &self.needs_care[usize::from(mode == Mode::Adjoint)];
        if needs_care.load(Relaxed) {
            return attempt(Care::Guarded);
        }
        let plain = attempt(Care::Plain)?;
        if failures(&plain) == 0 {
            return Ok(plain);
        }
        let guarded = attempt(Care::Guarded)?;
        needs_care.fetch_or(failures(&guarded) < failures(&plain), Relaxed);
        Ok(guarded)
    }

    /// Fills `states` and `outputs` with a row for each row of the record.
    pub fn trajectory(
        &self,
        record: usize,
        v: &[f64],
        states: &mut [f64],
        outputs: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let rollout = self.engine.rollout(Lanes::One, rollout::Output::Trajectory)?;
        let rows = self.rows_of(record, v)?;
        rows.keeping_measured(1, [states, outputs], |[states, outputs]| {
            rollout.write(self.single(&rows, v, watch), states, outputs)
        })
    }

    /// The trajectories of `count` members on every record. `arrays` has each record's states and
    /// then its outputs, with the members one after another.
    pub fn trajectories(
        &self,
        v: &[f64],
        count: usize,
        arrays: Vec<&mut [f64]>,
        watch: &Watch,
    ) -> Result<()> {
        let (signature, n) = (self.engine.signature(), self.n_unknowns);
        let widths = [signature.n_states, signature.n_outputs];
        let lens =
            self.records.iter().flat_map(|record| widths.map(|width| count * record.len() * width));
        ensure!(
            v.len() == count * n && lens.eq(arrays.iter().map(|array| array.len())),
            "an array has the wrong size"
        );
        let lanes = if count == 1 || self.engine.is_wide() {
            Lanes::One
        } else {
            self.member_lanes(count, 0)
        };
        let block = self.engine.width(lanes);
        let rollout = self.engine.rollout(lanes, rollout::Output::Trajectory)?;
        let (mut jobs, mut arrays) = (Vec::new(), arrays.into_iter());
        for (index, record) in self.records.iter().enumerate() {
            let mut parts = widths.map(|width| {
                arrays.next().unwrap_or_default().chunks_mut((block * record.len() * width).max(1))
            });
            for first in (0..count).step_by(block) {
                jobs.push((
                    index,
                    first,
                    Mutex::new(parts.each_mut().map(|part| part.next().unwrap_or_default())),
                ));
            }
        }
        let order = Vec::from_iter(0..count);
        let job = |job: usize| {
            let (record, first, outs) = &jobs[job];
            let (source, numbers) =
                (&self.records[*record], &order[*first..count.min(first + block)]);
            let mut outs =
                std::mem::take(&mut *outs.lock().unwrap_or_else(PoisonError::into_inner));
            let members = Members { table: v, n_unknowns: n, numbers };
            source.for_each_run((signature, watch), members, |run, rows| {
                let count = run.members.count();
                let own = [0, 1].map(|i| {
                    outs[i].split_off_mut(..count * source.len() * widths[i]).unwrap_or_default()
                });
                rows.keeping_measured(count, own, |[states, outputs]| match lanes {
                    Lanes::One => rollout.write(run, states, outputs),
                    _ => rollout.scatter(run, [states, outputs]),
                })
            })
        };
        pool::map(jobs.len(), count.div_ceil(block) * self.work(), watch, job).map(drop)
    }

    /// The outputs of some segments of a record, each from the next of `starts`. Where two overlap,
    /// the later one counts.
    pub fn stitched(
        &self,
        record: usize,
        v: &[f64],
        (segments, starts): (&[Range<usize>], &[f64]),
        outputs: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let rollout = self.engine.rollout(Lanes::One, rollout::Output::Trajectory)?;
        let (rows, nx) = (self.rows_of(record, v)?, self.engine.signature().n_states);
        let is_inside =
            |rows: &Range<usize>| !rows.is_empty() && rows.end <= self.records[record].len();
        ensure!(
            starts.len() == segments.len() * nx && segments.iter().all(is_inside),
            "the segments do not fit the record"
        );
        let segments = Vec::from_iter(segments.iter().map(|own| rows.between(own.clone())));
        rows.keeping_measured(1, [outputs], |[outputs]| {
            rollout.stitch(self.single(&rows, v, watch), &segments, starts, outputs)
        })
    }

    pub fn residuals(
        &self,
        record: usize,
        v: &[f64],
        out: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let rollout = self.engine.rollout(Lanes::One, rollout::Output::Residuals)?;
        let rows = self.rows_of(record, v)?;
        rows.keeping_measured(1, [out], |[out]| {
            rollout.write(self.single(&rows, v, watch), out, &mut [])
        })
    }

    /// The derivatives of a record's residuals in each of the signature's directions.
    pub fn jacobian(&self, record: usize, v: &[f64], out: &mut [f64], watch: &Watch) -> Result<()> {
        let (rows, signature) = (self.rows_of(record, v)?, self.engine.signature());
        let len = self.records[record].len() * signature.n_residuals * signature.directions();
        ensure!(out.len() == len, "the Jacobian's array has the wrong size");
        rows.keeping_measured(1, [out], |[out]| {
            let attempt = |care| {
                let tangent = self.engine.tangent(Lanes::One, tangent::Output::Jacobian, care)?;
                Ok(tangent.jacobian(self.single(&rows, v, watch), out)?.is_finite()
                    && !all_finite(out))
            };
            self.carefully(Mode::Forward, attempt, |&failed| usize::from(failed)).map(drop)
        })
    }

    /// The Gauss-Newton model of each segment, from its state in `starts` and the parameters in
    /// `v`.
    pub fn shots(
        &self,
        v: &[f64],
        segments: &[Segment],
        starts: &[f64],
        watch: &Watch,
    ) -> Result<Shots> {
        let is_inside = |s: &Segment| {
            self.records.get(s.record).is_some_and(|r| !s.rows.is_empty() && s.rows.end <= r.len())
        };
        ensure!(segments.iter().all(is_inside), "the segments do not fit the problem");
        let records = (0..self.records.len()).map(|record| self.rows_of(record, v));
        let records = records.collect::<Result<Vec<_>>>()?;
        let laid_out =
            |s: &Segment| Segment { rows: records[s.record].between(s.rows.clone()), ..*s };
        let segments = Vec::from_iter(segments.iter().map(laid_out));
        let shooting = Shooting { engine: &self.engine, records: &records, v, watch };
        let attempt = |care| shooting.run(&segments, starts, care);
        self.carefully(Mode::Forward, attempt, |shots: &Shots| shots.lacks_derivatives().into())
    }
}

/// The members whose cost is finite and whose gradient is not.
fn failures(costs: &[f64], gradients: &[f64]) -> impl Iterator<Item = usize> {
    let n = gradients.len() / costs.len().max(1);
    (0..costs.len()).filter(move |&i| costs[i].is_finite() && !all_finite(&gradients[i * n..][..n]))
}

fn all_finite(values: &[f64]) -> bool {
    values.iter().all(|value| value.is_finite())
}
