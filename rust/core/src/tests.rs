//! The engine on its own, against closed forms.

use crate::graph::Graph;
use crate::*;
use std::sync::Arc;

const ROWS: usize = 5000;

/// x[k+1] = a x[k] with the cost Σ x[k]², over the unknowns (a, x₀).
fn decay(backend: Backend) -> Problem {
    let mut graph = Graph::default();
    let [x, a, _row] = [(); 3].map(|()| graph.input(1));
    let outputs = [graph.apply(Op::Mul, &[a, x]), x, graph.constant(0.0)];
    let signature = Signature {
        n_states: 1,
        n_params: 1,
        n_residuals: 1,
        n_squared: 1,
        free_states: vec![0],
        ..Signature::default()
    };
    let engine = Engine::new(graph.finish(&outputs), None, signature, backend).unwrap();
    let blocks = vec![Block { rows: ROWS, series: Vec::new() }];
    let [params, x0] = [0, 1].map(|place| [Value::Unknown(place)].into());
    let record = Source::of_rows(Record { blocks, params, x0, ..Record::default() }, &[]);
    Problem::new(Arc::new(engine), vec![record], 2).unwrap()
}

#[test]
fn every_back_end_and_mode_sums_a_geometric_series() {
    let (a, x0) = (0.5, 3.0);
    let q: f64 = 1.0 - a * a;
    let expected = [x0 * x0 / q, 2.0 * a * x0 * x0 / (q * q), 2.0 * x0 / q];
    for backend in Backend::available() {
        for (mode, batch) in
            [Mode::Forward, Mode::Adjoint].into_iter().flat_map(|m| [(m, false), (m, true)])
        {
            let (mut cost, mut gradient) = ([0.0], [0.0; 2]);
            decay(backend)
                .gradients(&[a, x0], mode, batch, (&mut cost, &mut gradient), &Watch::never())
                .unwrap();
            for (found, expected) in cost.iter().chain(&gradient).zip(expected) {
                assert!((found / expected - 1.0).abs() < 1e-14, "{backend:?} {mode:?}: {found}");
            }
        }
    }
}

#[test]
fn a_run_leaves_subnormals_working() {
    decay(Backend::available()[0]).costs(&[0.5, 1.0], false, &mut [0.0], &Watch::never()).unwrap();
    assert!(std::hint::black_box(f64::MIN_POSITIVE) / 2.0 > 0.0);
}

#[test]
fn wrong_sizes_are_errors() {
    let problem = decay(Backend::Interpreter);
    assert!(problem.costs(&[0.5], false, &mut [0.0], &Watch::never()).is_err());
    assert!(problem.residuals(0, &[0.5, 1.0], &mut [0.0; 3], &Watch::never()).is_err());
    assert!(problem.residuals(1, &[0.5, 1.0], &mut [0.0; ROWS], &Watch::never()).is_err());
}

#[test]
fn a_graph_must_point_backwards() {
    assert!(Function::new(1, &[Written::Apply(Op::Neg, [0; 3])], &[0]).is_err());
    assert!(Function::new(1, &[Written::Inputs(1..2)], &[0]).is_err());
    assert!(Function::new(1, &[Written::Inputs(0..1)], &[1]).is_err());
}

#[test]
fn every_operation_compiles_to_its_definition() {
    let inf = f64::INFINITY;
    let values =
        [0.0, 0.3, -0.7, 1.0, -1.0, 2.0, 2.5, -3.0, 41.0, -705.0, 1e22, inf, -inf, f64::NAN];
    let rows: Vec<[f64; 3]> = values.iter().flat_map(|&a| values.map(|b| [a, b, 0.25])).collect();
    for (backend, &op) in Backend::available()
        .into_iter()
        .flat_map(|b| Op::ALL.iter().filter(|op| op.is_elementwise()).map(move |op| (b, op)))
    {
        let mut graph = Graph::default();
        let inputs = graph.inputs(&[1; 3]);
        let output = graph.apply(op, &inputs[..op.arity()]);
        let evaluator = Evaluator::new(&graph.finish(&[output]), backend).unwrap();
        let mut results = vec![0.0; rows.len()];
        evaluator.run(rows.len(), rows.as_flattened(), &mut results, &Watch::never()).unwrap();
        for (&row, found) in rows.iter().zip(results) {
            let expected = op.evaluate(row);
            let same = found == expected || (found.is_nan() && expected.is_nan());
            let close = (found - expected).abs()
                <= 1e-14 * expected.abs().min(f64::MAX) + f64::MIN_POSITIVE;
            assert!(same || close, "{backend:?}: {op:?} of {row:?} is {found}, not {expected}");
        }
    }
}
