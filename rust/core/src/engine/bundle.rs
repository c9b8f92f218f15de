//! Runs side by side, each lane on rows of its own: segments, stretches of one record, or records.

use super::gather::Gathered;
use super::record::{Piece, Run};
use super::span::{Normal, Span};
use super::stage::Ports;
use super::stepping::{Simulator, Tally, first_lanes, lanes_where};
use crate::error::Result;
use crate::kernel::Frame;
use crate::pool::PacedWatch;
use std::ops::Range;

/// What one lane runs.
#[derive(Clone)]
pub(super) struct Leg<'a> {
    /// Of one member.
    pub run: Run<'a>,
    pub rows: Range<usize>,
    pub start: Start<'a>,
}

#[derive(Clone, Copy)]
pub(super) enum Start<'a> {
    /// The record's initial state, with its Λ. At a later row it is a guess.
    Initial,
    /// A run of its own from these states.
    Afresh(&'a [f64]),
    /// Part of a run from the record's start, with what that `carried` into the first row.
    Onward(&'a [f64]),
}

impl Leg<'_> {
    /// Nothing follows the last row of a record.
    fn steps(&self) -> usize {
        self.rows.len() - usize::from(self.rows.end == self.run.record.rows())
    }
}

pub(super) struct Bundle<'a> {
    pub simulator: Simulator<'a>,
    pub legs: Vec<Leg<'a>>,
    gathered: Gathered<'a>,
    /// The turns at which a leg takes its last step or ends, in order.
    stops: Vec<usize>,
    /// What `steps` leaves out, of each leg.
    uncounted: Vec<(usize, Tally)>,
    watch: PacedWatch<'a>,
}

/// Sets each lane's parameters and constants, and computes what follows from them. Spare lanes
/// repeat the last leg.
fn set_fixed(frame: &mut Frame, ports: &Ports, legs: &[Leg]) {
    let lanes = || legs.iter().chain(std::iter::repeat(&legs[legs.len() - 1])).map(|leg| &leg.run);
    for (index, &port) in ports.params.iter().enumerate() {
        let values = lanes().map(|run| run.record.params[index].at(run.members.vector(0)));
        frame.port_mut(port).iter_mut().zip(values).for_each(|(to, from)| *to = from);
    }
    for (index, &port) in ports.constants.iter().enumerate() {
        let values = lanes().map(|run| run.record.constants[index]);
        frame.port_mut(port).iter_mut().zip(values).for_each(|(to, from)| *to = from);
    }
    frame.prepare();
}

impl<'a> Bundle<'a> {
    /// A chunk may have `least_turns` or more.
    pub fn new(mut simulator: Simulator<'a>, legs: Vec<Leg<'a>>, least_turns: usize) -> Self {
        let (frame, ports) = simulator.home_mut();
        let (lanes, Run { signature, watch, .. }) = (frame.kernel.shape.lanes(), legs[0].run);
        set_fixed(frame, ports, &legs);
        let of_states = ports.columns.get(signature.n_params..).unwrap_or_default();
        let has_all_states = of_states.len() == signature.n_states;
        for (index, column) in of_states.iter().enumerate() {
            let state = if has_all_states { index } else { signature.free_states[index] };
            frame.port_mut(column.sensitivities[state]).fill(1.0);
        }
        for lane in 0..lanes {
            let Leg { run, rows, start } = &legs[lane.min(legs.len() - 1)];
            let (frame, ports) = simulator.home_mut();
            for (state, &port) in ports.states.iter().enumerate() {
                frame.port_mut(port)[lane] = match start {
                    Start::Initial => run.record.x0[state].at(run.members.vector(0)),
                    Start::Afresh(states) | Start::Onward(states) => states[state],
                };
            }
            match start {
                Start::Initial => {
                    for (state, param, slope) in
                        run.x0_slopes(0).filter(|_| !ports.columns.is_empty())
                    {
                        frame.port_mut(ports.columns[param].sensitivities[state])[lane] = slope;
                    }
                    simulator.take_up(lane, rows.start, &[]);
                }
                Start::Onward(carried) => {
                    simulator.take_up(lane, rows.start, &carried[signature.n_states..])
                }
                Start::Afresh(_) => {}
            }
        }
        let mut stops = Vec::from_iter(legs.iter().flat_map(|leg| [leg.steps(), leg.rows.len()]));
        stops.sort_unstable();
        stops.dedup();
        let sources = legs.iter().map(|leg| (leg.run.record, leg.rows.clone())).collect();
        let gathered =
            Gathered::new(signature, lanes, sources, least_turns, |stream| simulator.reads(stream));
        Self {
            simulator,
            legs,
            gathered,
            stops,
            uncounted: Vec::new(),
            watch: PacedWatch::new(watch),
        }
    }

    /// For whole stretches; see `Gathered::keep`.
    pub fn keeping_data(mut self, keeps: bool) -> Self {
        if keeps {
            self.gathered.keep(self.legs[0].run.signature);
        }
        self
    }

    /// Cuts `turns` into chunks that can be run at once, up to the end of the longest leg.
    pub fn chunks(&self, turns: Range<usize>) -> Vec<Range<usize>> {
        let (mut chunks, mut first) = (Vec::new(), turns.start);
        for stop in self.stops.iter().map(|&stop| stop.min(turns.end)) {
            while first < stop {
                chunks.push(first..stop.min(first + self.gathered.capacity));
                first = stop.min(first + self.gathered.capacity);
            }
        }
        chunks
    }

    pub fn data_of(&mut self, chunk: Range<usize>) -> (&mut Simulator<'a>, &[Leg<'a>], Piece<'_>) {
        (&mut self.simulator, &self.legs, self.gathered.piece(chunk))
    }

    /// Gives each lane the number of its row at a turn.
    pub fn number_rows(legs: &[Leg], numbers: &mut [f64], turn: usize) {
        numbers.iter_mut().zip(legs).for_each(|(to, leg)| *to = (leg.rows.start + turn) as f64);
    }

    /// A lane whose leg has ended runs on unheeded. Returns the turns made; see `Simulator::run`.
    pub fn run(&mut self, chunk: Range<usize>, writes: &mut [&mut [f64]]) -> Result<usize> {
        let mut stepping = 0;
        if self.simulator.is_driven() {
            let all = first_lanes(self.legs.len());
            stepping = lanes_where(all, |lane| self.legs[lane].steps() > chunk.start);
            let resting =
                lanes_where(all & !stepping, |lane| self.legs[lane].rows.len() > chunk.start);
            self.simulator.let_rest(resting);
        }
        let (frame, ports) = self.simulator.home_mut();
        let work = chunk.len() * frame.kernel.work;
        Self::number_rows(&self.legs, frame.port_mut(ports.row), chunk.start);
        self.watch.after(work)?;
        self.simulator.run(&self.gathered.piece(chunk), stepping, writes)
    }

    pub fn advance(&mut self, turns: Range<usize>) -> Result<()> {
        self.chunks(turns).into_iter().try_for_each(|chunk| self.run(chunk, &mut []).map(drop))
    }

    /// Each leg that ends on the way leaves what it has `carried` in its row of `ends`.
    pub fn advance_to_ends(&mut self, turns: Range<usize>, ends: &mut [f64]) -> Result<()> {
        let width = ends.len() / self.legs.len();
        for chunk in self.chunks(turns) {
            self.run(chunk.clone(), &mut [])?;
            for lane in self.ending_at(chunk.end) {
                ends[lane * width..]
                    .iter_mut()
                    .zip(self.simulator.carried(lane))
                    .for_each(|(to, x)| *to = x);
            }
        }
        Ok(())
    }

    /// Under error control, the rows that each leg has run within `turns`, and its steps.
    pub fn steps(&self, turns: usize) -> Vec<(usize, Tally)> {
        let of_leg = |(lane, leg): (usize, &Leg)| {
            let (rows, tally) = self.uncounted.get(lane).copied().unwrap_or_default();
            Some((turns.min(leg.rows.len()) - rows, self.simulator.account(lane)?.0.since(&tally)))
        };
        self.legs.iter().enumerate().filter_map(of_leg).collect()
    }

    /// Leaves the `turns` made so far out of `steps`.
    pub fn start_counting(&mut self, turns: usize) {
        self.uncounted.clear();
        self.uncounted = self.steps(turns);
    }

    /// The lanes whose legs end at a turn.
    pub fn ending_at(&self, turn: usize) -> impl Iterator<Item = usize> {
        let count = if self.stops.binary_search(&turn).is_ok() { self.legs.len() } else { 0 };
        (0..count).filter(move |&lane| self.legs[lane].rows.len() == turn)
    }

    /// Runs each leg to its end. The cost is infinite if it diverges.
    pub fn spans(mut self) -> Result<Vec<Span>> {
        let mut spans = Vec::from_iter(self.legs.iter().map(|_| Span::default()));
        for chunk in self.chunks(0..usize::MAX) {
            self.run(chunk.clone(), &mut [])?;
            self.note_divergence(chunk.end, &mut spans);
            self.ending_at(chunk.end).for_each(|lane| self.read(lane, &mut spans[lane]));
        }
        Ok(spans)
    }

    /// Gives an infinite cost to the legs whose last step, just before `turn`, is not finite.
    pub fn note_divergence(&self, turn: usize, spans: &mut [Span]) {
        if self.stops.binary_search(&turn).is_ok() {
            let (frame, ports) = self.simulator.home();
            for lane in (0..self.legs.len()).filter(|&lane| self.legs[lane].steps() == turn) {
                if ports.states.iter().any(|&port| !frame.port(port)[lane].is_finite()) {
                    spans[lane].normal.cost = f64::INFINITY;
                }
            }
        }
    }

    /// Completes the span of a leg that has just ended.
    fn read(&self, lane: usize, span: &mut Span) {
        let (frame, ports) = self.simulator.home();
        let (read, columns) = (|port| frame.port(port)[lane], &ports.columns);
        let cost = span.normal.cost + read(ports.cost);
        let summed = columns.iter().filter(|column| !column.products.is_empty()).count();
        let product = |i: usize, j: usize| read(columns[i.max(j)].products[i.min(j)]);
        let normal = Normal {
            cost: if cost.is_finite() { cost } else { f64::INFINITY },
            gradient: columns.iter().map(|column| 2.0 * read(column.gradient)).collect(),
            gram: (0..summed * summed).map(|i| product(i / summed, i % summed)).collect(),
            is_eventful: self.simulator.account(lane).is_some_and(|(tally, _)| tally.is_eventful),
        };
        let slope = |i: usize| read(columns[i % columns.len()].sensitivities[i / columns.len()]);
        let lambda = (0..ports.states.len() * columns.len()).map(slope).collect();
        (span.normal, span.lambda) = (normal, lambda);
        self.read_end(lane, span);
    }

    /// Unless the leg started afresh, its end is all that it has `carried`.
    pub fn read_end(&self, lane: usize, span: &mut Span) {
        let Leg { start, .. } = self.legs[lane];
        let count = if let Start::Afresh(states) = start { states.len() } else { usize::MAX };
        span.end.states = self.simulator.carried(lane).take(count).collect();
    }
}
