//! Each row's Jacobians as numbers, for the recursion in wide numbers.
//!
//! They come from one reverse sweep whose lanes are the outputs: the next states, then the cost.

use super::Engine;
use super::record::Run;
use super::stage::{Draft, Lanes, Ports};
use crate::error::{Result, ensure_fits};
use crate::graph::Id;
use crate::graph::derive::{self, Care};
use crate::kernel::{Aligned, Kernel};
use crate::stability::{Options, Recursion, Report};
use crate::tape::plan::{Shape, Source};
use std::sync::Arc;

/// Numbers of the Jacobians that are held at once.
const CHUNK: usize = 1 << 14;

pub(super) struct Linearisation {
    kernel: Kernel,
    ports: Ports,
    seeds: Vec<Id>,
}

impl Engine {
    pub(super) fn linearisation(&self) -> Result<Arc<Linearisation>> {
        self.linearisations.get((), || {
            let (mut draft, care) = (self.draft(Lanes::One), Care::Guarded);
            let Draft { plan, ports, next, loss, .. } = &mut draft;
            let end = plan.graph.len();
            let inputs = [&ports.states[..], &ports.params].concat();
            let active = plan.graph.dependents(inputs.iter().copied());
            let seeds = plan.ports(next.len() + 1, Source::Fixed, true);
            let graph = &mut plan.graph;
            let (zero, one) = (graph.constant(0.0), graph.constant(1.0));
            let mut adjoints = vec![None; end];
            for (&id, &seed) in next.iter().chain([&*loss]).zip(&seeds) {
                adjoints[id] = Some(derive::accumulate(graph, one, seed, adjoints[id], care));
            }
            derive::reverse(graph, (0..end).rev(), &active, &mut adjoints, care);
            let slopes: Vec<Id> = inputs.iter().map(|&id| adjoints[id].unwrap_or(zero)).collect();
            let width = self.backend.width();
            plan.write(0, &slopes, seeds.len().next_multiple_of(width));
            draft.count_rows();
            let kernel = Kernel::compile(&draft.plan, Shape { width, vectors: 1 }, self.backend)?;
            let sizes =
                [seeds.len().div_ceil(width), kernel.frame_len() + 8 * width * inputs.len()];
            ensure_fits(&sizes, "the recursion in wide numbers")?;
            Ok(Linearisation { kernel, ports: draft.ports, seeds })
        })
    }
}

impl Linearisation {
    pub fn stability(&self, mut run: Run, options: Options) -> Result<Report> {
        let (width, stride) = (self.kernel.shape.width, self.kernel.written(0));
        let (rows, outputs) = (run.record.rows(), self.seeds.len().next_multiple_of(width));
        let mut frames = Vec::new();
        for seeds in self.seeds.chunks(width) {
            let mut frame = self.kernel.frame();
            seeds.iter().enumerate().for_each(|(lane, &seed)| frame.port_mut(seed)[lane] = 1.0);
            run.start(&mut frame, &self.ports);
            frames.push(frame);
        }
        let mut recursion = Recursion::new(run.signature.n_states, run.signature.n_params, options);
        let limit = CHUNK.div_ceil(stride.max(1));
        let mut chunk = Aligned::zeros(limit * stride);
        for piece in run.record.pieces(&run.signature.widths, 0..rows, limit) {
            for (pass, frame) in frames.iter_mut().enumerate() {
                run.advance(frame, &self.ports, &piece, &mut [&mut chunk[pass * width..]])?;
            }
            for (row, slopes) in (piece.first..).zip(chunk.chunks(stride).take(piece.rows)) {
                if !recursion.row(|i, j| slopes[j * outputs + i], row + 1 == rows) {
                    return Ok(recursion.finish());
                }
            }
        }
        Ok(recursion.finish())
    }
}
