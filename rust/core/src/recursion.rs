//! The sensitivity recursions on Jacobians that the caller has computed.
//!
//! Forward (Propositions 1 and 2), with Λ = [dx/dθ, dx/dx₀] and Λ₀ = [0, I]:
//!
//! ```text
//! Λ[k+1] = jac_x[k] Λ[k] + [jac_p[k], 0]        ∇C = Σ Λ[k]ᵀ ρ[k] + [ϱ[k], 0]
//! ```
//!
//! Adjoint, from λ[T] = ρ[T]:
//!
//! ```text
//! λ[k] = jac_x[k]ᵀ λ[k+1] + ρ[k]        ∇θ = Σ jac_p[k]ᵀ λ[k+1] + Σ ϱ[k]        ∇x₀ = λ[0]
//! ```

use crate::counters;
use crate::engine::Mode;
use crate::error::{Error, Result, ensure};
use crate::kernel::Aligned;
use crate::matrix::{ROW_ALIGN, Strided, add_product, add_product_ahead};
use crate::pool::{self, Watch};
use crate::stability::{Options, Recursion, Report};
use ndarray::{Array2, ArrayView, ArrayView3, ArrayView4, Axis, Dimension, RemoveAxis};
use std::ops::Range;

/// Operations between two looks at the watch.
const WORK_PER_CHECK: usize = 1 << 20;
/// The most numbers of Λ that one job carries, so that it stays in cache.
const PANEL: usize = 8192;

/// Smaller steps, in numbers, are left to the processor's own prefetcher.
const PREFETCHED: usize = 1024;

/// A batch of linearised records. Each member is in C order; the batch axis may have any stride.
pub struct Buffers<'a> {
    pub jac_x: ArrayView4<'a, f64>,
    pub jac_p: ArrayView4<'a, f64>,
    pub rho: ArrayView3<'a, f64>,
    pub varrho: Option<ArrayView3<'a, f64>>,
}

struct Member<'a> {
    steps: usize,
    nx: usize,
    np: usize,
    jac_x: &'a [f64],
    jac_p: &'a [f64],
    rho: &'a [f64],
}

fn member_of<'a, D: Dimension + RemoveAxis>(
    array: &ArrayView<'a, f64, D>,
    index: usize,
) -> Result<&'a [f64]> {
    let member = array.clone().index_axis_move(Axis(0), index);
    member.to_slice().ok_or_else(|| Error::Invalid("a buffer is not in C order".into()))
}

impl<'a> Buffers<'a> {
    fn validate(&self) -> Result<()> {
        let (batch, steps, nx, np) = self.jac_p.dim();
        ensure!(
            self.jac_x.dim() == (batch, steps, nx, nx)
                && self.rho.dim() == (batch, steps + 1, nx)
                && self.varrho.is_none_or(|varrho| varrho.dim() == (batch, steps + 1, np))
                && nx > 0,
            "the shapes of the buffers do not agree"
        );
        Ok(())
    }

    fn member(&self, index: usize) -> Result<Member<'a>> {
        let (_, steps, nx, np) = self.jac_p.dim();
        let (jac_x, jac_p) = (member_of(&self.jac_x, index)?, member_of(&self.jac_p, index)?);
        Ok(Member { steps, nx, np, jac_x, jac_p, rho: member_of(&self.rho, index)? })
    }

    /// One row per member: the gradient for θ, then that for x₀ if `with_x0`.
    pub fn gradient(&self, mode: Mode, with_x0: bool, watch: &Watch) -> Result<Array2<f64>> {
        self.validate()?;
        let (batch, steps, nx, np) = self.jac_p.dim();
        let n = np + if with_x0 { nx } else { 0 };
        // The columns of Λ are independent, so they are cut into panels.
        let forward = mode == Mode::Forward;
        let panel = if forward { (PANEL / nx / 24).max(1) * 24 } else { n.max(1) };
        let panels = n.div_ceil(panel);
        let columns = |job: usize| job % panels * panel..n.min((job % panels + 1) * panel);
        let work = batch * steps * nx * if forward { nx * n } else { nx + np };
        let parts = pool::map(batch * panels, work, watch, |job| {
            let member = self.member(job / panels)?;
            if forward {
                member.forward_gradient(columns(job), watch)
            } else {
                member.adjoint_gradient(watch)
            }
        })?;
        let mut gradient = Array2::zeros((batch, n));
        for (job, part) in parts.iter().enumerate() {
            for (column, &value) in columns(job).zip(part) {
                gradient[(job / panels, column)] = value;
            }
        }
        if let Some(varrho) = self.varrho {
            let mut direct = gradient.slice_mut(ndarray::s![.., ..np]);
            direct += &varrho.sum_axis(Axis(1));
        }
        for (index, mut row) in gradient.rows_mut().into_iter().enumerate() {
            if row.iter().any(|slope| !slope.is_finite()) {
                let report = self.stability(index, Options::default(), watch)?;
                if report.rows > steps {
                    row.iter_mut()
                        .zip(report.gradient)
                        .for_each(|(slope, wide)| *slope = wide.to_f64());
                }
            }
        }
        Ok(gradient)
    }

    /// The gradient of one member in wide numbers, and the measures of its growth.
    pub fn stability(&self, index: usize, options: Options, watch: &Watch) -> Result<Report> {
        self.validate()?;
        ensure!(index < self.rho.dim().0, "there is no member {index}");
        let Member { steps, nx, np, jac_x, jac_p, rho } = self.member(index)?;
        let mut recursion = Recursion::new(nx, np, options);
        for k in 0..=steps {
            let slope = |i: usize, j: usize| match (i < nx, j < nx) {
                (true, true) => jac_x[(k * nx + i) * nx + j],
                (true, false) => jac_p[(k * nx + i) * np + j - nx],
                (false, true) => rho[k * nx + j],
                (false, false) => self.varrho.map_or(0.0, |varrho| varrho[(index, k, j - nx)]),
            };
            watch.check()?;
            if !recursion.row(slope, k == steps) {
                break;
            }
        }
        Ok(recursion.finish())
    }
}

/// Writes Λ[0..=T], each `nx` by `np + nx`, for one record.
pub fn sensitivities(
    jac_x: ArrayView3<f64>,
    jac_p: ArrayView3<f64>,
    out: &mut [f64],
    watch: &Watch,
) -> Result<()> {
    let (steps, nx, np) = jac_p.dim();
    let n = np + nx;
    ensure!(
        jac_x.dim() == (steps, nx, nx) && out.len() == (steps + 1) * nx * n && nx > 0,
        "the shapes of the buffers do not agree"
    );
    let jac_x = member_of(&jac_x.insert_axis(Axis(0)), 0)?;
    let jac_p = member_of(&jac_p.insert_axis(Axis(0)), 0)?;
    let member = Member { steps, nx, np, jac_x, jac_p, rho: &[] };
    member.forward(0..n, watch, |k, lambda, width| {
        for (target, row) in out[k * nx * n..].chunks_mut(n).zip(lambda.chunks(width)) {
            target.copy_from_slice(&row[..n]);
        }
    })
}

impl Member<'_> {
    /// Shows `visit` the given columns of Λ[k] for each k, in rows of a padded width.
    fn forward(
        &self,
        columns: Range<usize>,
        watch: &Watch,
        mut visit: impl FnMut(usize, &[f64], usize),
    ) -> Result<()> {
        let &Self { nx, np, .. } = self;
        let width = columns.len().next_multiple_of(ROW_ALIGN);
        let direct = columns.start.min(np)..columns.end.min(np);
        let (mut lambda, mut next) = (Aligned::zeros(nx * width), Aligned::zeros(nx * width));
        for column in columns.clone().filter(|&column| column >= np) {
            lambda[(column - np) * width + column - columns.start] = 1.0;
        }
        visit(0, &lambda, width);
        let interval = WORK_PER_CHECK.div_ceil(nx * nx * width);
        // The cache lines of a step's Jacobians, which are fetched during the product before.
        let lines =
            |part: &[f64]| Vec::from_iter(part.chunks(ROW_ALIGN).map(|line| line.as_ptr().addr()));
        let mut upcoming = Vec::new();
        if self.steps > 0 && nx * (nx + direct.len()) >= PREFETCHED {
            upcoming.extend((0..nx).flat_map(|i| lines(&self.jac_p[i * np..][direct.clone()])));
        }
        let of_jac_p = upcoming.len();
        upcoming.extend(lines(&self.jac_x[..if of_jac_p > 0 { nx * nx } else { 0 }]));
        for (k, jac_x) in self.jac_x.chunks_exact(nx * nx).enumerate() {
            let (for_p, for_x) = upcoming.split_at_mut(of_jac_p);
            for_p.iter_mut().for_each(|address| *address += nx * np * size_of::<f64>());
            for_x.iter_mut().for_each(|address| *address += size_of_val(jac_x));
            for (i, row) in next.chunks_exact_mut(width).enumerate() {
                let (driven, free) = row.split_at_mut(direct.len());
                driven.copy_from_slice(&self.jac_p[(k * nx + i) * np..][direct.clone()]);
                free.fill(0.0);
            }
            add_product_ahead(
                &mut next,
                Strided::row_major(jac_x, nx, nx),
                &lambda,
                width,
                &upcoming,
            );
            std::mem::swap(&mut lambda, &mut next);
            visit(k + 1, &lambda, width);
            if k % interval == interval - 1 {
                watch.check()?;
            }
        }
        Ok(())
    }

    fn forward_gradient(&self, columns: Range<usize>, watch: &Watch) -> Result<Vec<f64>> {
        let mut gradient = vec![0.0; columns.len().next_multiple_of(ROW_ALIGN)];
        self.forward(columns, watch, |k, lambda, width| {
            let rho = Strided::row_major(&self.rho[k * self.nx..], 1, self.nx);
            add_product(&mut gradient, rho, lambda, width);
        })?;
        Ok(gradient)
    }

    fn adjoint_gradient(&self, watch: &Watch) -> Result<Vec<f64>> {
        let &Self { steps, nx, np, .. } = self;
        let add_rows = |sum: &mut [f64], weights: &[f64], matrix: &[f64]| {
            for (&weight, row) in weights.iter().zip(matrix.chunks_exact(sum.len().max(1))) {
                sum.iter_mut().zip(row).for_each(|(total, entry)| *total += weight * entry);
            }
        };
        let mut gradient = vec![0.0; np];
        let (mut lambda, mut earlier) = (self.rho[steps * nx..].to_vec(), vec![0.0; nx]);
        let interval = WORK_PER_CHECK.div_ceil(nx * (nx + np));
        for k in (0..steps).rev() {
            add_rows(&mut gradient, &lambda, &self.jac_p[k * nx * np..]);
            earlier.copy_from_slice(&self.rho[k * nx..][..nx]);
            add_rows(&mut earlier, &lambda, &self.jac_x[k * nx * nx..]);
            std::mem::swap(&mut lambda, &mut earlier);
            if k % interval == interval - 1 {
                watch.check()?;
            }
        }
        counters::OPERATIONS.add(steps * nx * (nx + np));
        gradient.extend(lambda);
        Ok(gradient)
    }
}
