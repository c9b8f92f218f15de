//! Evaluates a function on many independent rows, a vector of rows at a time.

use crate::backend::Backend;
use crate::error::{Result, ensure};
use crate::graph::{Function, Node};
use crate::kernel::Kernel;
use crate::pool::Watch;
use crate::tape::plan::{Plan, Port, Shape, Source};
use std::sync::Arc;

pub struct Evaluator {
    kernel: Arc<Kernel>,
    /// The inputs that the function reads, in the order in which the kernel takes them.
    read: Vec<usize>,
    pub n_inputs: usize,
    pub n_outputs: usize,
}

impl Evaluator {
    pub fn new(function: &Function, backend: Backend) -> Result<Self> {
        let (width, n_inputs) = (backend.width(), function.n_inputs());
        let (graph, outputs) = function.rebuilt(|graph, _, op, args| graph.apply(op, args));
        let (mut plan, mut read) = (Plan { graph, ..Plan::default() }, Vec::new());
        for id in 0..plan.graph.len() {
            if let Node::Input(first) = plan.graph.node(id) {
                let source = Source::Load { stream: 0, offset: read.len() * width };
                plan.ports.insert(id, Port { source, varying: true });
                read.extend(first..first + plan.graph.size(id));
            }
        }
        plan.write(0, &outputs, width);
        let kernel = Kernel::compile(&plan, Shape { width, vectors: 1 }, backend)?;
        Ok(Self { kernel, read, n_inputs, n_outputs: function.n_outputs() })
    }

    /// `inputs` and `outputs` hold `rows` rows each.
    pub fn run(
        &self,
        rows: usize,
        inputs: &[f64],
        outputs: &mut [f64],
        watch: &Watch,
    ) -> Result<()> {
        let (width, n_in, n_out) = (self.kernel.shape.width, self.n_inputs, self.n_outputs);
        ensure!(
            inputs.len() == rows * n_in && outputs.len() == rows * n_out,
            "expected {rows} rows of {n_in} inputs and {n_out} outputs"
        );
        let mut frame = self.kernel.frame();
        frame.prepare();
        let (mut lanes_in, mut lanes_out) =
            (vec![0.0; self.read.len() * width], vec![0.0; n_out * width]);
        for first in (0..rows).step_by(width) {
            let lanes = width.min(rows - first);
            for (vector, &input) in lanes_in.chunks_exact_mut(width).zip(&self.read) {
                for lane in 0..lanes {
                    vector[lane] = inputs[(first + lane) * n_in + input];
                }
            }
            frame.run(1, &[&lanes_in], &mut [&mut lanes_out]);
            for (lane, i) in (0..lanes).flat_map(|lane| (0..n_out).map(move |i| (lane, i))) {
                outputs[(first + lane) * n_out + i] = lanes_out[i * width + lane];
            }
            watch.check()?;
        }
        Ok(())
    }
}
