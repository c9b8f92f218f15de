//! Records as Python lays them out.

use crate::bridge::{Array, InputError, Shared, raise};
use greyfit_core::{Block, Delays, Record, Series, Signature, Source, Timeline, Value};
use numpy::PyReadonlyArray2;
use pyo3::prelude::*;
use std::sync::Arc;

#[derive(FromPyObject)]
struct PlainDelays {
    groups: Vec<usize>,
    jumps: Vec<bool>,
    terms: usize,
    is_continuous: bool,
}

/// The tables have a row for each record.
#[derive(FromPyObject)]
pub struct PlainRecords<'py> {
    /// Each block's rows and series. With `delays`, a record has one: its `Timeline`.
    blocks: Vec<Vec<(usize, Vec<Array<'py>>)>>,
    delays: Option<PlainDelays>,
    constants: PyReadonlyArray2<'py, f64>,
    /// Of the parameters, the initial state and the delays. A negative place means a known value.
    values: PyReadonlyArray2<'py, f64>,
    places: PyReadonlyArray2<'py, isize>,
    x0_slopes: Vec<Option<usize>>,
}

fn share(arrays: &[Array]) -> PyResult<Vec<Series>> {
    arrays.iter().map(|array| Ok(Arc::new(Shared::new(array)?) as Series)).collect()
}

impl PlainRecords<'_> {
    pub fn share(self, signature: &Signature) -> PyResult<Vec<Source>> {
        let (constants, values, places) =
            (self.constants.as_array(), self.values.as_array(), self.places.as_array());
        let (np, n) = (signature.n_params, signature.n_params + signature.n_states);
        let misfit = || InputError::new_err("the records' tables do not fit each other");
        let counts = [constants.nrows(), values.nrows(), self.x0_slopes.len()];
        if counts != [self.blocks.len(); 3] || values.dim() != places.dim() || values.ncols() < n {
            return Err(misfit());
        }
        let delays = self.delays.map(|PlainDelays { groups, jumps, terms, is_continuous }| {
            Arc::new(Delays { groups, jumps, terms, is_continuous })
        });
        let source = |(index, blocks): (usize, &Vec<(usize, Vec<Array>)>)| {
            let value = |(&known, &place): (&f64, &isize)| {
                place.try_into().map_or(Value::Known(known), Value::Unknown)
            };
            let own =
                Vec::from_iter(values.row(index).into_iter().zip(places.row(index)).map(value));
            let record = Record {
                constants: constants.row(index).iter().copied().collect(),
                params: own[..np].into(),
                x0: own[np..n].into(),
                x0_slopes: self.x0_slopes[index],
                ..Record::default()
            };
            let Some(delays) = &delays else {
                let block = |(rows, arrays): &(usize, Vec<Array>)| {
                    Ok(Block { rows: *rows, series: share(arrays)? })
                };
                let blocks = blocks.iter().map(block).collect::<PyResult<_>>()?;
                return Ok(Source::of_rows(Record { blocks, ..record }, &signature.widths));
            };
            let (rows, arrays) = blocks.first().ok_or_else(misfit)?;
            let series = share(arrays)?.try_into().map_err(|_| misfit())?;
            let timeline = Timeline::new(delays.clone(), *rows, series).map_err(raise)?;
            Source::of_timeline(record, timeline, own[n..].to_vec()).map_err(raise)
        };
        self.blocks.iter().enumerate().map(source).collect()
    }
}
