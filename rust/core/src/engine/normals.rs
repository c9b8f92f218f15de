//! The Gauss-Newton models of whole records. Many short ones run side by side in the lanes.

use super::bundle::{Bundle, Leg, Start};
use super::lanes::Lanes;
use super::problem::{Mode, Problem};
use super::program::{Family, Recipe};
use super::record::Run;
use super::span::Normal;
use super::tangent::Output;
use crate::error::{Result, ensure};
use crate::graph::derive::Care;
use crate::pool::{self, Watch};

/// A longer record has stretches of its own to fill the lanes with, and need not wait for others.
const LONG_RECORD: usize = 1 << 14;
/// Fewer records leave most lanes empty.
const MANY_RECORDS: usize = 8;

impl Normal {
    fn lacks_derivatives(&self) -> bool {
        self.cost.is_finite() && self.gradient.iter().chain(&self.gram).any(|d| !d.is_finite())
    }
}

impl Problem {
    /// Of the `chosen` records or of all, in the signature's directions. That of a chosen one does
    /// not depend on which others are.
    pub fn normals(
        &self,
        v: &[f64],
        chosen: Option<&[usize]>,
        watch: &Watch,
    ) -> Result<Vec<Normal>> {
        let (engine, count) = (&*self.engine, self.records.len());
        let numbers = chosen.map_or_else(|| Vec::from_iter(0..count), <[usize]>::to_vec);
        ensure!(numbers.iter().all(|&number| number < count), "there is no such record");
        let (directions, len) =
            (engine.signature().directions(), |place: &usize| self.records[numbers[*place]].len());
        let (mut short, mut alone): (Vec<_>, Vec<_>) =
            (0..numbers.len()).partition(|place| len(place) < LONG_RECORD);
        let is_many = chosen.is_some() || short.len() >= MANY_RECORDS;
        if !is_many || directions == 0 || !engine.fits_in_lanes(directions) || engine.is_wide() {
            alone.append(&mut short);
        }
        short.sort_by_key(len);
        let available = (short.len() / engine.backend.width() / pool::threads()).max(1);
        let lanes =
            Lanes::Records { vectors: engine.vectors_for(directions).min(1 << available.ilog2()) };
        let jobs = Vec::from_iter(alone.chunks(1).chain(short.chunks(engine.width(lanes))));
        let work =
            4 * engine.row_work() * jobs.iter().map(|job| len(&job[job.len() - 1])).sum::<usize>();
        let parts = pool::map(jobs.len(), work, watch, |job| {
            let rows = jobs[job].iter().map(|&place| self.rows_of(numbers[place], v));
            let rows = rows.collect::<Result<Vec<_>>>()?;
            let runs = Vec::from_iter(rows.iter().map(|rows| self.single(rows, v, watch)));
            let attempt = |care| match job < alone.len() {
                true => Ok(vec![self.normal_alone(runs[0], care)?]),
                false => self.side_by_side(&runs, lanes, care),
            };
            self.carefully(Mode::Forward, attempt, |all| {
                all.iter().filter(|n| n.lacks_derivatives()).count()
            })
        })?;
        let mut normals = Vec::from_iter(numbers.iter().map(|_| Normal::default()));
        for (&place, normal) in jobs.into_iter().flatten().zip(parts.into_iter().flatten()) {
            normals[place] = normal;
        }
        Ok(normals)
    }

    fn normal_alone(&self, run: Run, care: Care) -> Result<Normal> {
        match self.engine.in_stretches(run, &[Recipe::Tangent(Output::Jacobian, care)])? {
            Some(normal) => Ok(normal),
            None => self.normal(run, Output::Jacobian, care),
        }
    }

    fn side_by_side(&self, runs: &[Run], lanes: Lanes, care: Care) -> Result<Vec<Normal>> {
        let family =
            Family { engine: &self.engine, lanes, recipe: Recipe::Tangent(Output::Jacobian, care) };
        let legs =
            runs.iter().map(|&run| Leg { run, rows: 0..run.record.rows(), start: Start::Initial });
        let spans = Bundle::new(family.simulator(runs[0].watch)?, legs.collect(), 0).spans()?;
        Ok(spans.into_iter().map(|span| span.normal).collect())
    }
}
