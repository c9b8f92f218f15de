//! The linear system of a Gauss-Newton step with many unknowns, by Cholesky's A = UᵀU.
//!
//! NumPy would take twice the operations, and its threads spin for a while after each call, which
//! halves the speed of the recursion that follows.

use crate::backend::{vectorised, with_subnormals_as_zero};
use crate::error::{Result, ensure};
use crate::kernel::Aligned;
use crate::matrix::{ROW_ALIGN, Strided, add_product};
use crate::pool::Watch;

const WIDTH: usize = 3 * ROW_ALIGN;
type Row = [f64; WIDTH];

/// U in panels of columns, each from the first row down to the diagonal.
struct Factor {
    panels: Vec<Aligned>,
}

fn rows_of(panel: &[f64]) -> &[Row] {
    panel.as_chunks().0
}

#[inline(always)]
fn add_multiple(sum: &mut Row, factor: f64, row: &Row) {
    sum.iter_mut().zip(row).for_each(|(sum, entry)| *sum = factor.mul_add(*entry, *sum));
}

/// Turns a block of UᵀU - A, summed over the rows above it, into that of U. `diagonal` is the block
/// of U on the diagonal in the same rows, unless this is it.
#[inline(always)]
fn eliminate(block: &mut [Row], diagonal: Option<&[Row]>) {
    for k in 0..WIDTH {
        let pivot = diagonal.map_or_else(|| (-block[k][k]).sqrt(), |rows| rows[k][k]);
        let row = block[k].map(|entry| entry * (-1.0 / pivot));
        let factors = diagonal.map_or(row, |rows| rows[k]);
        block[k] = row;
        (k + 1..WIDTH).for_each(|i| add_multiple(&mut block[i], factors[i], &row));
    }
}

impl Factor {
    /// `entry` is asked on and above the diagonal. `None` unless the matrix is positive definite.
    fn of(n: usize, entry: impl Fn(usize, usize) -> f64, watch: &Watch) -> Result<Option<Self>> {
        let mut panels: Vec<Aligned> = Vec::new();
        for left in (0..n).step_by(WIDTH) {
            let mut panel = Aligned::zeros((left + WIDTH) * WIDTH);
            for (i, row) in panel.chunks_mut(WIDTH).enumerate() {
                for (j, target) in (left..).zip(row).skip(i.saturating_sub(left)) {
                    *target = -if j < n { entry(i, j) } else { f64::from(i == j) };
                }
            }
            for top in (0..=left).step_by(WIDTH) {
                let (above, below) = panel.split_at_mut(top * WIDTH);
                let earlier = panels.get(top / WIDTH).map(|panel| panel.split_at(top * WIDTH));
                let across = earlier.map_or(&*above, |(its_above, _)| its_above);
                add_product(
                    below,
                    Strided::row_major(across, top, WIDTH).transposed(),
                    above,
                    WIDTH,
                );
                let diagonal = earlier.map(|(_, block)| rows_of(block));
                vectorised(
                    #[inline(always)]
                    || eliminate(below.as_chunks_mut().0, diagonal),
                );
            }
            if !rows_of(&panel)[left..].iter().enumerate().all(|(i, row)| row[i] > 0.0) {
                return Ok(None);
            }
            panels.push(panel);
            watch.check()?;
        }
        Ok(Some(Self { panels }))
    }

    /// In place. `x` is padded to whole panels.
    #[inline(always)]
    fn solve(&self, x: &mut [f64]) {
        let panels = self.panels.iter().map(|panel| rows_of(panel)).enumerate();
        for (index, rows) in panels.clone() {
            let mut sums = [0.0; WIDTH];
            for (i, row) in rows.iter().enumerate() {
                if let Some(own) = i.checked_sub(index * WIDTH) {
                    x[i] = (x[i] - sums[own]) / row[own];
                }
                add_multiple(&mut sums, x[i], row);
            }
        }
        for (index, rows) in panels.rev() {
            let mut found = [0.0; WIDTH];
            for (i, row) in rows.iter().enumerate().rev() {
                x[i] -= row.iter().zip(&found).map(|(a, b)| a * b).sum::<f64>();
                if let Some(own) = i.checked_sub(index * WIDTH) {
                    x[i] /= row[own];
                    found[own] = x[i];
                }
            }
        }
    }
}

/// Solves the system of a symmetric `matrix` whose rows and columns are multiplied by `scales`, and
/// whose diagonal is then set to one. Entries with a scale of zero are left out, and are zero.
/// `None` unless that matrix is positive definite.
pub fn solve_scaled(
    matrix: &[f64],
    scales: &[f64],
    rhs: &[f64],
    watch: &Watch,
) -> Result<Option<Vec<f64>>> {
    let n = scales.len();
    ensure!(matrix.len() == n * n && rhs.len() == n, "the system's arrays differ in size");
    let kept = Vec::from_iter((0..n).filter(|&i| scales[i] != 0.0));
    let entry = |i: usize, j: usize| match (kept[i], kept[j]) {
        _ if i == j => 1.0,
        (i, j) => matrix[i * n + j] * scales[i] * scales[j],
    };
    let Some(factor) = with_subnormals_as_zero(|| Factor::of(kept.len(), entry, watch))? else {
        return Ok(None);
    };
    let mut x = Vec::from_iter(kept.iter().map(|&i| rhs[i]));
    x.resize(kept.len().next_multiple_of(WIDTH), 0.0);
    vectorised(
        #[inline(always)]
        || factor.solve(&mut x),
    );
    let mut solution = vec![0.0; n];
    kept.iter().zip(x).for_each(|(&i, entry)| solution[i] = entry);
    Ok(Some(solution))
}
