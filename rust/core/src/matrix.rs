//! The one dense product that the recursions need, for matrices that stay in cache.
//!
//! Unlike a general library's, it packs nothing: with one product per time step, packing would
//! take as long as the product.

use crate::counters;
use pulp::{Arch, Simd, WithSimd};

/// Rows of `right` and `sum` are a multiple of this long, which suits every vector width.
pub(crate) const ROW_ALIGN: usize = 8;

/// A matrix whose entry (i, k) is `data[i * row_stride + k * column_stride]`.
#[derive(Clone, Copy)]
pub(crate) struct Strided<'a> {
    pub data: &'a [f64],
    pub rows: usize,
    pub columns: usize,
    pub row_stride: usize,
    pub column_stride: usize,
}

impl<'a> Strided<'a> {
    pub fn row_major(data: &'a [f64], rows: usize, columns: usize) -> Self {
        Self { data, rows, columns, row_stride: columns, column_stride: 1 }
    }

    pub fn transposed(self) -> Self {
        let Self { data, rows, columns, row_stride, column_stride } = self;
        Self {
            data,
            rows: columns,
            columns: rows,
            row_stride: column_stride,
            column_stride: row_stride,
        }
    }
}

/// `sum += left * right`, where the rows of `right` and `sum` have `width` numbers.
pub(crate) fn add_product(sum: &mut [f64], left: Strided, right: &[f64], width: usize) {
    add_product_ahead(sum, left, right, width, &[]);
}

/// Meanwhile fetches the `upcoming` addresses into the cache, one for each turn of the inner loop.
pub(crate) fn add_product_ahead(
    sum: &mut [f64],
    left: Strided,
    right: &[f64],
    width: usize,
    upcoming: &[usize],
) {
    counters::OPERATIONS.add(left.rows * left.columns * width);
    add_product_uncounted(sum, left, right, width, upcoming);
}

/// For a caller who counts many small products at once, since all threads share the counter.
pub(crate) fn add_product_uncounted(
    sum: &mut [f64],
    left: Strided,
    right: &[f64],
    width: usize,
    upcoming: &[usize],
) {
    if left.rows == 0 || left.columns == 0 || width == 0 {
        return;
    }
    let last = (left.rows - 1) * left.row_stride + (left.columns - 1) * left.column_stride;
    assert!(width.is_multiple_of(ROW_ALIGN) && last < left.data.len());
    assert!(sum.len() >= left.rows * width && right.len() >= left.columns * width);
    Arch::new().dispatch(Product { sum, left, right, width, upcoming: upcoming.iter() });
}

struct Product<'a> {
    sum: &'a mut [f64],
    left: Strided<'a>,
    right: &'a [f64],
    width: usize,
    upcoming: std::slice::Iter<'a, usize>,
}

#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), allow(unused_variables))]
fn prefetch(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint. It reads nothing and faults on no address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address));
    }
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let vectors = self.width / S::F64_LANES;
        let mut vector = 0;
        while vector < vectors {
            vector += match vectors - vector {
                1 => self.panel::<S, 1>(simd, vector),
                2 | 4 => self.panel::<S, 2>(simd, vector),
                _ => self.panel::<S, 3>(simd, vector),
            };
        }
    }
}

impl Product<'_> {
    /// All rows of `V` vectors of columns. Returns `V`.
    #[inline(always)]
    fn panel<S: Simd, const V: usize>(&mut self, simd: S, vector: usize) -> usize {
        let mut row = 0;
        while row < self.left.rows {
            row += match self.left.rows - row {
                8.. if S::REGISTER_COUNT >= 32 => self.tile::<S, 8, V>(simd, row, vector),
                4.. => self.tile::<S, 4, V>(simd, row, vector),
                2.. => self.tile::<S, 2, V>(simd, row, vector),
                _ => self.tile::<S, 1, V>(simd, row, vector),
            };
        }
        V
    }

    /// `R` rows by `V` vectors, summed in registers. Returns `R`.
    #[inline(always)]
    fn tile<S: Simd, const R: usize, const V: usize>(
        &mut self,
        simd: S,
        row: usize,
        vector: usize,
    ) -> usize {
        let (left, stride) = (self.left, self.width / S::F64_LANES);
        let (right, _) = S::as_simd_f64s(self.right);
        let (sum, _) = S::as_mut_simd_f64s(self.sum);
        let mut tile = [[simd.splat_f64s(0.0); V]; R];
        for (r, totals) in tile.iter_mut().enumerate() {
            totals.copy_from_slice(&sum[(row + r) * stride + vector..][..V]);
        }
        let mut upcoming = self.upcoming.clone();
        for k in 0..left.columns {
            if let Some(&address) = upcoming.next() {
                prefetch(address);
            }
            for (r, totals) in tile.iter_mut().enumerate() {
                let at = (row + r) * left.row_stride + k * left.column_stride;
                // SAFETY: `add_product` checked that the last entry of `left` exists.
                let factor = simd.splat_f64s(unsafe { *left.data.get_unchecked(at) });
                for (v, total) in totals.iter_mut().enumerate() {
                    // SAFETY: `right` has `left.columns` rows, and `vector + V <= stride`.
                    let term = unsafe { *right.get_unchecked(k * stride + vector + v) };
                    *total = simd.mul_add_e_f64s(factor, term, *total);
                }
            }
        }
        self.upcoming = upcoming;
        for (r, totals) in tile.iter().enumerate() {
            sum[(row + r) * stride + vector..][..V].copy_from_slice(totals);
        }
        R
    }
}
