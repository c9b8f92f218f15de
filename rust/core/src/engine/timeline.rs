//! A record whose rows are not all that happens in it: it starts before its first row, repeats a
//! time, or has inputs that arrive late.
//!
//! Such a record is laid out afresh as *events*, which the kernels take for rows. A sample that
//! arrives between two rows is an event with nothing measured, so no step ever spans a change of
//! the input. An event lies at a time of the record plus the delay of its kind. The kernel does
//! that sum, and so the derivative for a delay is the ordinary one, through the lengths of the
//! intervals.

use super::record::{Block, Record, Series};
use crate::error::{Result, ensure, ensure_fits};
use std::ops::Range;
use std::sync::Arc;

/// The streams of the events: the measurements, the `Timeline::width` columns, and the weights.
const STREAMS: [usize; 3] = [0, 1, 3];
/// The kind of an event before the first row. A row's is 0, and an arrival's is its group.
const LEAD: f64 = -1.0;
/// The columns of an event begin with its time, the gap to the next, its kind and the next one's.
const HEAD: usize = 4;
/// Times that differ by this share of their size are the same.
const TIE: f64 = 8.0 * f64::EPSILON;

/// What the timelines of all records share.
pub struct Delays {
    /// For each input, the group of those that have its delay. Group 0 has none.
    pub groups: Vec<usize>,
    /// For each group, whether the state jumps when a sample arrives.
    pub jumps: Vec<bool>,
    /// Coefficients of the polynomial that holds an input from one sample to the next.
    pub terms: usize,
    /// In discrete time an arrival is no event, and only changes what the next row reads.
    pub is_continuous: bool,
}

pub struct Timeline {
    delays: Arc<Delays>,
    /// Of the samples. The rows are the last of them, and the others are the inputs' past.
    times: Series,
    /// Samples × terms × inputs, in powers of the time since the sample.
    polynomials: Series,
    /// The times of the events before the first row.
    lead: Series,
    /// Of the rows.
    measured: Series,
    weights: Series,
    rows: usize,
    /// For each group, the samples that change anything when they arrive.
    changes: Vec<Vec<usize>>,
}

/// A timeline at some delays.
pub(super) struct Events {
    pub record: Record,
    /// The event that each row is.
    pub of_rows: Vec<usize>,
    delays: Vec<f64>,
    /// Delays within this distance give the same events.
    slack: f64,
}

fn numbers(series: &Series) -> &[f64] {
    (**series).as_ref()
}

impl Timeline {
    pub fn new(
        delays: Arc<Delays>,
        rows: usize,
        [times, polynomials, lead, measured, weights]: [Series; 5],
    ) -> Result<Self> {
        let (n_inputs, samples) = (delays.groups.len(), numbers(&times).len());
        ensure!(
            (1..=samples).contains(&rows)
                && delays.terms > 0
                && !delays.jumps.is_empty()
                && delays.groups.iter().all(|&group| group < delays.jumps.len())
                && numbers(&polynomials).len() == samples * delays.terms * n_inputs
                && [&measured, &weights].iter().all(|s| numbers(s).len().is_multiple_of(rows)),
            "a timeline's series do not fit each other"
        );
        let changes = Vec::new();
        let mut this = Self { delays, times, polynomials, lead, measured, weights, rows, changes };
        let of_group = |g| (0..samples).filter(|&j| g > 0 && this.is_change(g, j)).collect();
        this.changes = (0..this.delays.jumps.len()).map(of_group).collect();
        Ok(this)
    }

    pub(super) fn rows(&self) -> usize {
        self.rows
    }

    pub(super) fn n_delays(&self) -> usize {
        self.changes.len() - 1
    }

    /// After the `HEAD` come each input's latest sample and the coefficients of its polynomial.
    /// Unless that is a constant, last is the event's time less that of the polynomial's sample.
    fn width(&self) -> usize {
        HEAD + self.delays.groups.len()
            * (1 + self.delays.terms + usize::from(self.delays.terms > 1))
    }

    /// Before its first sample, an input is constant.
    fn coefficient(&self, sample: Option<usize>, power: usize, input: usize) -> f64 {
        let place = (sample.unwrap_or(0) * self.delays.terms + power) * self.delays.groups.len();
        if sample.is_none() && power > 0 { 0.0 } else { numbers(&self.polynomials)[place + input] }
    }

    fn is_change(&self, group: usize, sample: usize) -> bool {
        let differs = |input| {
            let pair = |power| {
                [sample.checked_sub(1), Some(sample)].map(|at| self.coefficient(at, power, input))
            };
            pair(0)[0] != pair(0)[1] || (1..self.delays.terms).any(|power| pair(power) != [0.0; 2])
        };
        let inputs = self.delays.groups.iter().enumerate().filter(|&(_, &its)| its == group);
        self.delays.jumps[group] || inputs.map(|(input, _)| input).any(differs)
    }

    /// `record` has all but the blocks. `delays` are those of the groups from 1 on.
    pub(super) fn events(&self, record: &Record, delays: Vec<f64>) -> Result<Events> {
        let (times, lead) = (numbers(&self.times), numbers(&self.lead));
        let arrivals: usize = self.changes.iter().map(Vec::len).sum();
        let most = lead.len() + self.rows + if self.delays.is_continuous { arrivals } else { 0 };
        let [y, w] = [&self.measured, &self.weights].map(|s| numbers(s).len() / self.rows);
        let widths = [y, self.width(), w];
        ensure_fits(&[most, widths.iter().sum()], "the events of a record")?;
        let mut merge = Merge {
            timeline: self,
            times,
            // A delay that is not finite makes every interval so, whatever the order.
            delays: [0.0]
                .into_iter()
                .chain(delays.iter().map(|&d| if d.is_finite() { d } else { 0.0 }))
                .collect(),
            next: vec![0; self.changes.len()],
            held: vec![None; self.changes.len()],
            slack: f64::INFINITY,
            widths,
            streams: widths.map(|width| Vec::with_capacity(most * width)),
            last: None,
        };
        let (past, mut of_rows) = (times.len() - self.rows, Vec::with_capacity(self.rows));
        merge.held[0] = past.checked_sub(1);
        for &time in lead {
            merge.arrive_before(time);
            merge.push(time, 0, None);
        }
        for row in 0..self.rows {
            merge.arrive_before(times[past + row]);
            merge.held[0] = Some(past + row);
            of_rows.push(merge.streams[1].len() / widths[1]);
            merge.push(times[past + row], 0, Some(row));
        }
        let (Merge { mut streams, slack, .. }, last) = (merge, of_rows[self.rows - 1]);
        let tails = [0, 1, 2].map(|i| streams[i].split_off(last * widths[i]));
        let block = |rows, streams: [Vec<f64>; 3]| {
            let mut series = vec![Arc::new([0.0; 0]) as Series; 4];
            STREAMS.into_iter().zip(streams).for_each(|(at, s)| series[at] = Arc::new(s));
            Block { rows, series }
        };
        let blocks = [block(last, streams), block(1, tails)].into_iter().filter(|b| b.rows > 0);
        let record = Record { blocks: blocks.collect(), ..record.clone() };
        Ok(Events { record, of_rows, delays, slack })
    }
}

/// Puts the rows and the arrivals in order. At the same time, the row comes first.
struct Merge<'a> {
    timeline: &'a Timeline,
    times: &'a [f64],
    /// For each group: its delay, how many of its changes have arrived, and the last of those.
    delays: Vec<f64>,
    next: Vec<usize>,
    held: Vec<Option<usize>>,
    /// The closest call of any comparison.
    slack: f64,
    widths: [usize; 3],
    streams: [Vec<f64>; 3],
    /// The time and the group of the last event.
    last: Option<(f64, usize)>,
}

impl Merge<'_> {
    /// From one time, delayed as its group is, to another. It is zero at a tie.
    fn wait(&mut self, (from, group): (f64, usize), (to, its_group): (f64, usize)) -> f64 {
        let (early, late) = (self.delays[group], self.delays[its_group]);
        let wait = (to - from) + (late - early);
        if group == its_group {
            return wait;
        }
        let rounding = TIE * (from.abs().max(to.abs()) + early.abs() + late.abs());
        self.slack = self.slack.min(wait.abs() - 2.0 * rounding);
        if wait.abs() <= rounding { 0.0 } else { wait }
    }

    /// A group's sample that is next to arrive, or so many `later`.
    fn pending(&self, group: usize, later: usize) -> Option<usize> {
        self.timeline.changes[group].get(self.next[group] + later).copied()
    }

    fn arrive_before(&mut self, time: f64) {
        loop {
            let mut first = (time, 0);
            for group in 1..self.delays.len() {
                if let Some(sample) = self.pending(group, 0)
                    && self.wait(first, (self.times[sample], group)) < 0.0
                {
                    first = (self.times[sample], group);
                }
            }
            let (sent, group @ 1..) = first else {
                return;
            };
            self.held[group] = self.pending(group, 0);
            self.next[group] += 1;
            if self.timeline.delays.is_continuous && self.last.is_some() {
                self.push(sent, group, None);
            }
        }
    }

    /// The last of a group's samples that arrive just as a row is measured.
    fn arriving_at(&mut self, time: f64, group: usize) -> Option<usize> {
        let mut count = 0;
        while let Some(sample) = self.pending(group, count)
            && self.wait((time, 0), (self.times[sample], group)) == 0.0
        {
            count += 1;
        }
        self.pending(group, count.checked_sub(1)?)
    }

    /// Tells the last event how far off the next is.
    fn close(&mut self, next: (f64, usize), kind: f64) {
        let Some(last) = self.last.replace(next) else {
            return;
        };
        let (early, late) = (self.delays[last.1], self.delays[next.1]);
        // In the kernel's sum, a tie must not come out below zero.
        let margin = if early == late { 0.0 } else { TIE * early.abs().min(late.abs()) };
        let gap = if self.wait(last, next) > 0.0 { next.0 - last.0 } else { early - late + margin };
        let columns = &mut self.streams[1];
        let start = columns.len() - self.widths[1];
        (columns[start + 1], columns[start + 3]) = (gap, kind);
    }

    fn push(&mut self, time: f64, group: usize, row: Option<usize>) {
        let Timeline { delays, measured, weights, .. } = self.timeline;
        let kind = if group == 0 && row.is_none() { LEAD } else { group as f64 };
        self.close((time, group), kind);
        for (stream, series, blank) in [(0, measured, f64::NAN), (2, weights, 0.0)] {
            let (width, stream) = (self.widths[stream], &mut self.streams[stream]);
            match row {
                Some(row) => stream.extend_from_slice(&numbers(series)[row * width..][..width]),
                None => stream.resize(stream.len() + width, blank),
            }
        }
        let (start, n_inputs) = (self.streams[1].len() + HEAD, delays.groups.len());
        self.streams[1].extend([time, 0.0, kind, 0.0]);
        self.streams[1].resize(start - HEAD + self.widths[1], 0.0);
        for (input, &its_group) in delays.groups.iter().enumerate() {
            let held = self.held[its_group];
            let arriving = if group == 0 { self.arriving_at(time, its_group) } else { None };
            let latest = self.timeline.coefficient(arriving.or(held), 0, input);
            let columns = &mut self.streams[1][start + input..];
            columns[0] = latest;
            for power in 0..delays.terms {
                columns[(1 + power) * n_inputs] = self.timeline.coefficient(held, power, input);
            }
            if delays.terms > 1 {
                let offset = (1 + delays.terms) * n_inputs;
                columns[offset] = time - self.times[held.unwrap_or(0)];
                // A delay of whole samples gives a map the very sample, with the slope before it.
                if arriving.is_some() && !delays.is_continuous {
                    (columns[n_inputs], columns[offset]) = (latest, self.delays[its_group]);
                }
            }
        }
    }
}

impl Events {
    pub fn hold_for(&self, delays: impl Iterator<Item = f64>) -> bool {
        let is_near =
            |(&own, other): (&f64, f64)| own == other || 2.0 * (own - other).abs() < self.slack;
        self.delays.iter().zip(delays).all(is_near)
    }

    /// The events from a row on, up to another or to the end. The first row takes those before it.
    pub fn between(&self, rows: Range<usize>) -> Range<usize> {
        let at = |row| self.of_rows.get(row).copied().unwrap_or(self.record.rows());
        if rows.start == 0 { 0..at(rows.end) } else { at(rows.start)..at(rows.end) }
    }

    /// How many rows come before an event.
    pub fn rows_before(&self, event: usize) -> usize {
        self.of_rows.partition_point(|&other| other < event)
    }

    /// The time at a fraction of the way from an event to the next.
    pub fn time(&self, event: usize, fraction: f64) -> f64 {
        let block = &self.record.blocks[0];
        let columns = numbers(&block.series[1]);
        let head = &columns[event.min(block.rows - 1) * (columns.len() / block.rows)..];
        let delay = |kind: f64| if kind < 1.0 { 0.0 } else { self.delays[kind as usize - 1] };
        head[0] + delay(head[2]) + fraction * (head[1] + delay(head[3]) - delay(head[2]))
    }
}
