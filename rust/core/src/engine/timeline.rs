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

    /// `record` has all but the blocks, whose streams become the measurements, the events' columns,
    /// none and the weights. `delays` are those of the groups from 1 on.
    pub(super) fn events(&self, record: &Record, delays: Vec<f64>) -> Result<Events> {
        let (times, lead) = (numbers(&self.times), numbers(&self.lead));
        let arrivals: usize = self.changes.iter().map(Vec::len).sum();
        let most = lead.len() + self.rows + if self.delays.is_continuous { arrivals } else { 0 };
        let by_row = [&self.measured, &self.weights].map(numbers);
        let [y, w] = by_row.map(|values| values.len() / self.rows);
        ensure_fits(&[most, y + self.width() + w], "the events of a record")?;
        let mut merge = Merge::new(self, &delays, most);
        let (past, mut of_rows) = (times.len() - self.rows, Vec::with_capacity(self.rows));
        merge.groups[0].held = past.checked_sub(1);
        for &time in lead {
            merge.arrive_before(time);
            merge.push(time, 0, LEAD);
        }
        for (sample, &time) in times.iter().enumerate().skip(past) {
            merge.arrive_before(time);
            merge.groups[0].held = Some(sample);
            of_rows.push(merge.count);
            merge.push(time, 0, 0.0);
        }
        let Merge { mut columns, count, slack, .. } = merge;
        columns.truncate(count * self.width());
        let [measured, weights] =
            [(by_row[0], y, f64::NAN), (by_row[1], w, 0.0)].map(|(values, width, blank)| {
                let mut spread = vec![blank; count * width];
                for (row, &event) in values.chunks_exact(width.max(1)).zip(&of_rows) {
                    spread[event * width..].iter_mut().zip(row).for_each(|(to, from)| *to = *from);
                }
                spread
            });
        let mut streams = [measured, columns, Vec::new(), weights];
        let tails = streams.each_mut().map(|all| all.split_off(all.len() / count * (count - 1)));
        let block = |rows, streams: [Vec<f64>; 4]| Block {
            rows,
            series: streams.map(|stream| Arc::new(stream) as Series).into(),
        };
        let blocks =
            [block(count - 1, streams), block(1, tails)].into_iter().filter(|b| b.rows > 0);
        let record = Record { blocks: blocks.collect(), ..record.clone() };
        Ok(Events { record, of_rows, delays, slack })
    }
}

/// How far the samples of a group of inputs have come.
struct Group<'a> {
    delay: f64,
    /// Its changes that have yet to arrive, and the last that has.
    pending: &'a [usize],
    held: Option<usize>,
    inputs: Vec<usize>,
}

/// Puts the rows and the arrivals in order. At the same time, the row comes first.
struct Merge<'a> {
    delays: &'a Delays,
    times: &'a [f64],
    polynomials: &'a [f64],
    groups: Vec<Group<'a>>,
    /// The closest call of any comparison.
    slack: f64,
    /// Of `count` events so far.
    columns: Vec<f64>,
    width: usize,
    count: usize,
    /// The time and the group of the last one.
    last: (f64, usize),
    /// The time that a tie left out, which the next interval makes up.
    owed: f64,
}

impl<'a> Merge<'a> {
    fn new(timeline: &'a Timeline, delays: &[f64], most: usize) -> Self {
        let of_inputs = &timeline.delays.groups;
        let group = |(number, (&delay, changes)): (usize, (&f64, &'a Vec<usize>))| Group {
            // A delay that is not finite makes the intervals so, whatever the order.
            delay: if delay.is_finite() { delay } else { 0.0 },
            pending: changes,
            held: None,
            inputs: (0..of_inputs.len()).filter(|&input| of_inputs[input] == number).collect(),
        };
        Self {
            delays: &timeline.delays,
            times: numbers(&timeline.times),
            polynomials: numbers(&timeline.polynomials),
            groups: [0.0]
                .iter()
                .chain(delays)
                .zip(&timeline.changes)
                .enumerate()
                .map(group)
                .collect(),
            slack: f64::INFINITY,
            columns: vec![0.0; most * timeline.width()],
            width: timeline.width(),
            count: 0,
            last: (0.0, 0),
            owed: 0.0,
        }
    }

    /// From one time, delayed as its group is, to another. It is zero at a tie.
    #[inline(always)]
    fn wait(&mut self, (from, group): (f64, usize), (to, its_group): (f64, usize)) -> f64 {
        let (early, late) = (self.groups[group].delay, self.groups[its_group].delay);
        let wait = (to - from) + (late - early);
        if group == its_group {
            return wait;
        }
        let rounding = TIE * (from.abs() + to.abs() + (early.abs() + late.abs()));
        let margin = wait.abs() - 2.0 * rounding;
        if margin < self.slack {
            self.slack = margin;
        }
        if wait.abs() <= rounding { 0.0 } else { wait }
    }

    #[inline(always)]
    fn arrive_before(&mut self, time: f64) {
        loop {
            let mut first = (time, 0);
            for group in 1..self.groups.len() {
                if let Some(&sample) = self.groups[group].pending.first()
                    && self.wait(first, (self.times[sample], group)) < 0.0
                {
                    first = (self.times[sample], group);
                }
            }
            let (sent, number @ 1..) = first else {
                return;
            };
            let group = &mut self.groups[number];
            group.held = group.pending.split_off_first().copied();
            if self.delays.is_continuous && self.count > 0 {
                self.push(sent, number, number as f64);
            }
        }
    }

    /// The last of a group's samples that arrive just as a row is measured.
    fn arriving_at(&mut self, time: f64, group: usize) -> Option<usize> {
        let (pending, times) = (self.groups[group].pending, self.times);
        let ties =
            pending.iter().take_while(|&&at| self.wait((time, 0), (times[at], group)) == 0.0);
        ties.last().copied()
    }

    /// Tells the last event how far off the next is.
    #[inline(always)]
    fn close(&mut self, next: (f64, usize), kind: f64) {
        let (last, start) = (self.last, (self.count - 1) * self.width);
        let mut gap = next.0 - last.0 + std::mem::take(&mut self.owed);
        if self.wait(last, next) <= 0.0 {
            // In the kernel's sum, a tie must not come out below zero.
            let (early, late) = (self.groups[last.1].delay, self.groups[next.1].delay);
            let tie =
                early - late + if early == late { 0.0 } else { TIE * early.abs().min(late.abs()) };
            (gap, self.owed) = (tie, gap - tie);
        }
        (self.columns[start + 1], self.columns[start + 3]) = (gap, kind);
    }

    #[inline(always)]
    fn push(&mut self, time: f64, group: usize, kind: f64) {
        if self.count > 0 {
            self.close((time, group), kind);
        }
        let (start, n_inputs, terms) =
            (self.count * self.width, self.delays.groups.len(), self.delays.terms);
        (self.columns[start], self.columns[start + 2]) = (time, kind);
        (self.last, self.count) = ((time, group), self.count + 1);
        for number in 0..self.groups.len() {
            // Without a tie so far, there is some slack.
            let arriving =
                if group == 0 && self.slack <= 0.0 { self.arriving_at(time, number) } else { None };
            let Group { delay, held, ref inputs, .. } = self.groups[number];
            let polynomial =
                |sample: Option<usize>| &self.polynomials[sample.unwrap_or(0) * terms * n_inputs..];
            let (latest, coefficients) = (polynomial(arriving.or(held)), polynomial(held));
            for &input in inputs {
                let columns = &mut self.columns[start + HEAD + input..];
                (columns[0], columns[n_inputs]) = (latest[input], coefficients[input]);
                if terms == 1 {
                    continue;
                }
                for at in (1..terms).filter(|_| held.is_some()).map(|power| power * n_inputs) {
                    columns[n_inputs + at] = coefficients[at + input];
                }
                let offset = (1 + terms) * n_inputs;
                columns[offset] = time - self.times[held.unwrap_or(0)];
                // A delay of whole samples gives a map the very sample, with the slope before it.
                if arriving.is_some() && !self.delays.is_continuous {
                    (columns[n_inputs], columns[offset]) = (latest[input], delay);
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
