//! Counts of work done, so that tests can check growth without a clock.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub struct Counter(AtomicUsize);

impl Counter {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> usize {
        self.0.load(Relaxed)
    }
}

/// Kernels compiled by this process.
pub static COMPILED: Counter = Counter(AtomicUsize::new(0));
/// Arithmetic operations in kernels and recursions, with every lane counted.
pub static OPERATIONS: Counter = Counter(AtomicUsize::new(0));
