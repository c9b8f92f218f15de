//! A record as a problem keeps it, and the runs on it: on its own rows, or on a timeline's events.

use super::record::{Members, Record, Run, Value};
use super::stage::Signature;
use super::timeline::{Events, Timeline};
use crate::error::{Result, ensure, ensure_fits};
use crate::pool::Watch;
use std::ops::Range;
use std::sync::Arc;

pub struct Source {
    /// With a timeline, it has no blocks.
    pub(super) record: Record,
    timing: Timing,
}

enum Timing {
    Rows,
    /// No delay is among the unknowns, so the events are laid out once.
    Known(Arc<Events>),
    Varying(Timeline, Vec<Value>),
}

/// What a run takes for its rows.
#[derive(Clone)]
pub(super) enum Rows<'a> {
    Own(&'a Record),
    Events(Arc<Events>),
}

impl Source {
    /// `widths` are those of the signature.
    pub fn of_rows(mut record: Record, widths: &[usize]) -> Self {
        record.split_off_last_row(widths);
        Self { record, timing: Timing::Rows }
    }

    pub fn of_timeline(record: Record, timeline: Timeline, delays: Vec<Value>) -> Result<Self> {
        ensure!(delays.len() == timeline.n_delays(), "a timeline needs a value for each delay");
        let known =
            |delay: &Value| if let Value::Known(value) = *delay { Some(value) } else { None };
        let timing = match delays.iter().map(known).collect() {
            Some(known) => Timing::Known(Arc::new(timeline.events(&record, known)?)),
            None => Timing::Varying(timeline, delays),
        };
        Ok(Self { record, timing })
    }

    pub(super) fn validate(&self, signature: &Signature, n_unknowns: usize) -> Result<()> {
        ensure!(
            self.delays().iter().all(|delay| delay.place().is_none_or(|place| place < n_unknowns)),
            "a delay is not among the unknowns"
        );
        self.record.validate_values(signature, n_unknowns)?;
        match &self.timing {
            Timing::Rows => self.record.validate_blocks(signature),
            Timing::Known(events) => events.record.validate_blocks(signature),
            Timing::Varying(timeline, delays) => {
                let events = timeline.events(&self.record, vec![0.0; delays.len()])?;
                events.record.validate_blocks(signature)
            }
        }
    }

    /// Lets it keep its gathered stretches, unless its events change from run to run.
    pub(super) fn allow_keeping(&self) {
        match &self.timing {
            Timing::Rows => self.record.kept.allow(),
            Timing::Known(events) => events.record.kept.allow(),
            Timing::Varying(..) => {}
        }
    }

    /// The rows that were measured.
    pub(super) fn len(&self) -> usize {
        match &self.timing {
            Timing::Rows => self.record.rows(),
            Timing::Known(events) => events.of_rows.len(),
            Timing::Varying(timeline, _) => timeline.rows(),
        }
    }

    /// Those on which its events depend.
    pub(super) fn delays(&self) -> &[Value] {
        if let Timing::Varying(_, delays) = &self.timing { delays } else { &[] }
    }

    pub(super) fn rows(&self, v: &[f64]) -> Result<Rows<'_>> {
        Ok(match &self.timing {
            Timing::Rows => Rows::Own(&self.record),
            Timing::Known(events) => Rows::Events(events.clone()),
            Timing::Varying(timeline, delays) => {
                let delays = delays.iter().map(|delay| delay.at(v)).collect();
                Rows::Events(Arc::new(timeline.events(&self.record, delays)?))
            }
        })
    }

    /// Shows `visit` the members in order, as few runs as their delays allow.
    pub(super) fn for_each_run(
        &self,
        (signature, watch): (&Signature, &Watch),
        mut members: Members,
        mut visit: impl FnMut(Run, &Rows) -> Result<()>,
    ) -> Result<()> {
        while members.count() > 0 {
            let rows = self.rows(members.vector(0))?;
            let differs = |&lane: &usize| match &rows {
                Rows::Own(_) => false,
                Rows::Events(events) => {
                    !events.hold_for(self.delays().iter().map(|d| d.at(members.vector(lane))))
                }
            };
            let count = (1..members.count()).find(differs).unwrap_or(members.count());
            let (numbers, rest) = members.numbers.split_at(count);
            visit(rows.run((signature, watch), Members { numbers, ..members }), &rows)?;
            members.numbers = rest;
        }
        Ok(())
    }
}

impl Rows<'_> {
    pub fn record(&self) -> &Record {
        match self {
            Self::Own(record) => record,
            Self::Events(events) => &events.record,
        }
    }

    pub fn run<'a>(
        &'a self,
        (signature, watch): (&'a Signature, &'a Watch),
        members: Members<'a>,
    ) -> Run<'a> {
        Run { signature, record: self.record(), members, watch, diverged: 0 }
    }

    /// Those that some measured rows take up.
    pub fn between(&self, rows: Range<usize>) -> Range<usize> {
        if let Self::Events(events) = self { events.between(rows) } else { rows }
    }

    /// How many measured rows come before one of these.
    pub fn measured_before(&self, row: usize) -> usize {
        if let Self::Events(events) = self { events.rows_before(row) } else { row }
    }

    /// `write` fills arrays with some numbers for each of these rows, for `count` members in turn.
    /// Those of the measured rows go to `arrays`.
    pub fn keeping_measured<T, const N: usize>(
        &self,
        count: usize,
        arrays: [&mut [f64]; N],
        write: impl FnOnce([&mut [f64]; N]) -> Result<T>,
    ) -> Result<T> {
        let Self::Events(events) = self else {
            return write(arrays);
        };
        let (all, measured) = (events.record.rows(), events.of_rows.len());
        let widths = arrays.each_ref().map(|array| array.len() / (count * measured));
        ensure_fits(&[count, all, widths.iter().sum()], "the events of a record")?;
        let mut tables = widths.map(|width| vec![f64::INFINITY; count * all * width]);
        let found = write(tables.each_mut().map(|table| &mut table[..]))?;
        for ((array, table), width) in arrays.into_iter().zip(&tables).zip(widths) {
            let kept = (0..count).flat_map(|m| events.of_rows.iter().map(move |row| m * all + row));
            for (target, row) in array.chunks_exact_mut(width.max(1)).zip(kept) {
                target.copy_from_slice(&table[row * width..][..width]);
            }
        }
        Ok(found)
    }
}
