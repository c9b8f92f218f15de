//! The engine of greyfit: it compiles the graph of one model step into loops that simulate a
//! record and differentiate its cost. It knows nothing of Python.

mod arrays;
mod backend;
mod cholesky;
pub mod counters;
mod engine;
mod error;
mod evaluator;
mod gram;
mod graph;
mod integrate;
mod interleave;
mod kernel;
mod looped;
mod matrix;
mod pool;
pub mod recursion;
pub mod stability;
mod tape;
#[cfg(test)]
mod tests;
mod wide;

pub use backend::Backend;
pub use cholesky::solve_scaled;
pub use engine::{
    Block, Cause, Delays, Engine, Failure, Mode, Normal, Problem, Record, Segment, Series, Shots,
    Signature, Source, Tally, Timeline, Value,
};
pub use error::{Error, Result};
pub use evaluator::Evaluator;
pub use graph::{Function, Numbers, Op, Written};
pub use integrate::Scheme;
pub use pool::{StepAllowance, Watch, set_threads, threads, work_alone};
pub use wide::Wide;
