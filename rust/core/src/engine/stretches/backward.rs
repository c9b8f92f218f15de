//! The adjoint recursion on stretches side by side.
//!
//! Short stretches are stored whole. On long ones a bare simulation leaves checkpoints. Then each
//! window, from the last to the first, is simulated again and walked back while it is in the cache.

use crate::engine::adjoint::{Adjoint, BUDGET, Window, with_trajectory};
use crate::engine::bundle::{Bundle, Leg};
use crate::engine::program::Family;
use crate::engine::record::{Piece, Run};
use crate::engine::span::Span;
use crate::engine::stage::STORED_STREAM;
use crate::engine::stepping::{Journal, first_lanes, lanes_of, lanes_where};
use crate::engine::walk_back::WalkBack;
use crate::error::Result;
use crate::graph::derive::Care;
use crate::kernel::{Aligned, Frame};
use std::ops::Range;

/// Some stretches, ready to be walked back.
pub(super) struct Backward<'a> {
    family: Family<'a>,
    care: Care,
    run: Run<'a>,
    bundle: Bundle<'a>,
    windows: Vec<Range<usize>>,
    /// At the start of each, unless all are stored at once.
    checkpoints: Vec<Window>,
    spans: Vec<Span>,
}

/// Walks back through `turns` turns that were made on some `rows` of a window's `piece`.
fn run_backward(
    (adjoint, frame): (&Adjoint, &mut Frame),
    (legs, piece): (&[Leg], &Piece),
    (turns, rows): (usize, Range<usize>),
    stored: &[f64],
) {
    let (mut reads, lanes) = (piece.reads, frame.kernel.shape.lanes());
    for (read, width) in reads.iter_mut().zip(&legs[0].run.signature.widths) {
        *read = read.get((rows.start - piece.first) * width * lanes..).unwrap_or_default();
    }
    reads[STORED_STREAM] = stored;
    Bundle::number_rows(legs, frame.port_mut(adjoint.forward.ports.row), rows.end - 1);
    frame.run(turns, &reads, &mut []);
}

impl<'a> Backward<'a> {
    /// `family` is that of `Recipe::Store(care)`. See `Bundle::keeping_data`.
    pub fn new(family: Family<'a>, care: Care, legs: Vec<Leg<'a>>, keeps: bool) -> Result<Self> {
        let (run, turns) = (legs[0].run, legs.iter().map(|leg| leg.rows.len()).max().unwrap_or(0));
        let spans = legs.iter().map(|_| Span::default()).collect();
        // Longer windows need fewer checkpoints.
        let bundle =
            Bundle::new(family.simulator(run.watch)?, legs, turns.isqrt() / 4).keeping_data(keeps);
        let (windows, mut checkpoints) = (bundle.chunks(0..turns), Vec::new());
        let stride = bundle.simulator.home().0.kernel.written(0);
        if bundle.simulator.is_driven() || !family.engine.stores_whole(family.lanes, turns, stride)
        {
            let ahead = family.engine.states_alone(family.lanes).simulator(run.watch)?;
            let (mut ahead, mut done) =
                (Bundle::new(ahead, bundle.legs.clone(), 0).keeping_data(keeps), 0);
            for window in &windows {
                ahead.advance(std::mem::replace(&mut done, window.start)..window.start)?;
                checkpoints.push(Window::at(done, &ahead.simulator));
            }
        }
        Ok(Self { family, care, run, bundle, windows, checkpoints, spans })
    }

    /// Walks each leg back from its entry in `lambdas`. In the spans, `lambda` is λ at the first
    /// row, and the gradient has the adjoint's results.
    pub fn spans(mut self, lambdas: &[&[f64]]) -> Result<Vec<Span>> {
        let gradients = match self.bundle.simulator.is_driven() {
            true => self.through_journals(lambdas)?,
            false => self.through_rows(lambdas)?,
        };
        let own = gradients.chunks(self.run.signature.adjoint_results().max(1));
        self.spans.iter_mut().zip(own).for_each(|(span, own)| span.normal.gradient = own.to_vec());
        Ok(self.spans)
    }

    /// The lanes whose legs reach to the end of a window.
    fn reaching(&self, window: &Range<usize>) -> u64 {
        lanes_where(first_lanes(self.spans.len()), |lane| {
            self.bundle.legs[lane].rows.len() >= window.end
        })
    }

    /// From the last of the checkpoints, or else from where the lanes are.
    fn simulate(&mut self, window: &Range<usize>, stored: &mut [&mut [f64]]) -> Result<()> {
        let (reaching, Self { bundle, spans, checkpoints, .. }) = (self.reaching(window), self);
        checkpoints.pop().inspect(|start| start.restore(&mut bundle.simulator));
        let is_through = bundle.run(window.clone(), stored)? == window.len();
        let (frame, ports) = bundle.simulator.home_mut();
        for lane in lanes_of(reaching) {
            let cost = std::mem::take(&mut frame.port_mut(ports.cost)[lane]);
            spans[lane].normal.cost += if is_through { cost } else { f64::INFINITY };
        }
        bundle.note_divergence(window.end, spans);
        bundle.ending_at(window.end).for_each(|lane| bundle.read_end(lane, &mut spans[lane]));
        Ok(())
    }

    fn through_rows(&mut self, lambdas: &[&[f64]]) -> Result<Vec<f64>> {
        let Family { engine, lanes, .. } = self.family;
        let adjoint = engine.adjoint(&engine.row_part(), lanes, self.care)?;
        let (mut frame, mut begun) = (adjoint.backward_frame(&self.run), 0);
        let (windows, is_whole) = (std::mem::take(&mut self.windows), self.checkpoints.is_empty());
        let stride = adjoint.forward.kernel.written(0);
        let place = |window: &Range<usize>| if is_whole { window.start * stride } else { 0 };
        let len = windows.iter().map(|window| place(window) + window.len() * stride).max();
        with_trajectory(len.unwrap_or(0), |stored| -> Result<()> {
            for window in windows.iter().filter(|_| is_whole) {
                self.simulate(window, &mut [&mut stored[place(window)..]])?;
            }
            for window in windows.iter().rev() {
                if !is_whole {
                    self.simulate(window, &mut [stored])?;
                }
                let reaching = self.reaching(window);
                for lane in lanes_of(reaching & !std::mem::replace(&mut begun, reaching)) {
                    let values = lambdas[lane].iter().chain(std::iter::repeat(&0.0));
                    for (&port, &value) in adjoint.lambda.iter().chain(&adjoint.sums).zip(values) {
                        frame.port_mut(port)[lane] = value;
                    }
                }
                let (_, legs, piece) = self.bundle.data_of(window.clone());
                let turns = (window.len(), window.clone());
                run_backward(
                    (&adjoint, &mut frame),
                    (legs, &piece),
                    turns,
                    &stored[place(window)..],
                );
            }
            Ok(())
        })?;
        for (lane, span) in self.spans.iter_mut().enumerate() {
            span.lambda = adjoint.lambda.iter().map(|&port| frame.port(port)[lane]).collect();
        }
        Ok(Adjoint::gradients(&mut frame, self.spans.len(), self.run.signature))
    }

    fn through_journals(&mut self, lambdas: &[&[f64]]) -> Result<Vec<f64>> {
        let (mut walk, all) = (
            WalkBack::new(self.family.engine, self.family.lanes, self.care),
            first_lanes(lambdas.len()),
        );
        let (frame, ports) = walk.lambda(&self.run)?;
        for (lane, lambda) in lambdas.iter().enumerate() {
            ports
                .iter()
                .zip(*lambda)
                .for_each(|(&port, &value)| frame.port_mut(port)[lane] = value);
        }
        self.bundle.simulator.keep_journal(Journal::new(Aligned::default(), BUDGET / 2, false));
        while let Some(window) = self.windows.pop() {
            self.simulate(&window, &mut [])?;
            let reached = self.reaching(&window);
            let (simulator, legs, piece) = self.bundle.data_of(window);
            walk.through_journal(
                &self.run,
                simulator,
                [all, reached],
                |adjoint, frame, turns, rows, stored| {
                    run_backward((adjoint, frame), (legs, &piece), (turns, rows), stored);
                },
            )?;
        }
        let (frame, ports) = walk.lambda(&self.run)?;
        for (lane, span) in self.spans.iter_mut().enumerate() {
            span.lambda = ports.iter().map(|&port| frame.port(port)[lane]).collect();
        }
        Ok(walk.gradients(self.run.signature, lambdas.len()))
    }
}
