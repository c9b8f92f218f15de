//! What a graph holds besides its nodes. Copies of the graph share it.

use super::map::Map;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, OnceLock};

/// A loop reads and writes whole vectors, so every array has this many spare numbers behind it.
pub(crate) const OVERRUN: usize = 8;

#[derive(Clone, Debug)]
pub(crate) enum Data {
    Numbers(Arc<Numbers>),
    Map(Arc<Map>),
    Product(Product),
    Factorisation(Arc<Factorisation>),
}

/// Maps are equal by their content. Constants may be huge, and are equal only to themselves.
impl PartialEq for Data {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Numbers(a), Self::Numbers(b)) => Arc::ptr_eq(a, b),
            (Self::Map(a), Self::Map(b)) => a == b,
            (Self::Product(a), Self::Product(b)) => a == b,
            (Self::Factorisation(a), Self::Factorisation(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

impl Eq for Data {}

impl Hash for Data {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Numbers(numbers) => Arc::as_ptr(numbers).hash(state),
            Self::Map(map) => map.digest.hash(state),
            Self::Product(product) => product.hash(state),
            Self::Factorisation(factorisation) => Arc::as_ptr(factorisation).hash(state),
        }
    }
}

/// A constant array.
#[derive(Debug)]
pub struct Numbers {
    padded: Vec<f64>,
    guide: OnceLock<Option<Guide>>,
}

impl Numbers {
    pub fn new(values: impl ExactSizeIterator<Item = f64>) -> Arc<Self> {
        let padded = values.chain([0.0; OVERRUN]).collect();
        Arc::new(Self { padded, guide: OnceLock::new() })
    }

    pub fn values(&self) -> &[f64] {
        &self.padded[..self.padded.len() - OVERRUN]
    }

    pub(crate) fn padded(&self) -> &[f64] {
        &self.padded
    }

    /// For a search among these numbers; `None` unless they rise over a finite range.
    pub(crate) fn guide(&self) -> Option<&Guide> {
        self.guide.get_or_init(|| Guide::new(self.values())).as_ref()
    }
}

/// Equal buckets over some knots, so that a search need only look at those in one bucket. The bucket
/// of x is the whole part of `x · scale + shift`. Since that never falls as x rises, rounding cannot
/// put a knot on the wrong side.
#[derive(Debug)]
pub(crate) struct Guide {
    pub scale: f64,
    pub shift: f64,
    /// How many knots precede each bucket. `None` if the grid is even, and each has one knot.
    pub preceding: Option<Arc<Numbers>>,
    pub most_in_a_bucket: usize,
}

impl Guide {
    fn new(knots: &[f64]) -> Option<Self> {
        let (first, last) = (*knots.first()?, *knots.last()?);
        let with_buckets = |buckets: usize| {
            let scale = (buckets - 1) as f64 / (last - first);
            let (shift, mut counts) = (0.5 - first * scale, vec![0; buckets]);
            for knot in knots {
                counts[(knot.mul_add(scale, shift) as usize).min(buckets - 1)] += 1;
            }
            let most_in_a_bucket = counts.iter().copied().max()?;
            let is_usable = scale.is_normal() && shift.is_finite() && knots.is_sorted();
            is_usable.then_some((Self { scale, shift, preceding: None, most_in_a_bucket }, counts))
        };
        let (even, _) = with_buckets(knots.len())?;
        if even.most_in_a_bucket == 1 {
            return Some(even);
        }
        let ((guide, counts), mut total) = (with_buckets(4 * knots.len())?, 0);
        let preceding = counts.into_iter().map(|count| {
            total += count;
            (total - count) as f64
        });
        Some(Self { preceding: Some(Numbers::new(preceding)), ..guide })
    }
}

/// The shape of a matrix product. All three matrices lie row by row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Product {
    pub form: Form,
    /// Of the result, and the length of each sum.
    pub rows: usize,
    pub columns: usize,
    pub inner: usize,
}

/// The derivatives of each of these are among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Form {
    /// A B
    Plain,
    /// A Bᵀ
    RightTransposed,
    /// Aᵀ B
    LeftTransposed,
}

/// How to factorise a sparse matrix into L U, with pivots on the diagonal.
///
/// The factors lie pivot by pivot: its inverse, its column of L, and its row of U. One more number
/// ends them, which says whether the matrix may be singular.
#[derive(Debug)]
pub(crate) struct Factorisation {
    /// For each entry of the matrix: its row, its column, and its place among the factors.
    pub rows: Arc<Map>,
    pub columns: Arc<Map>,
    pub places: Vec<u32>,
    /// How many entries of L and of U each pivot has.
    pub counts: Vec<[u32; 2]>,
    /// For each place: the pivot's index, or the row in L, or the column in U.
    pub indices: Vec<u32>,
    /// The places that the elimination changes: for each pivot, its entries of L by those of U.
    pub targets: Vec<u32>,
}
