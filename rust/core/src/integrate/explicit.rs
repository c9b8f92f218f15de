//! Explicit Runge-Kutta steps. Whatever only serves an unused error estimate drops out of the graph.

use super::field::Site;
use super::{Span, Step};
use crate::graph::{Graph, Id};

/// The error is the distance to the trapezoidal rule.
pub(super) fn euler(site: &mut Site, x: &[Id], span: Span) -> Step {
    let first = site.rates(x, span.start);
    let next = site.graph.moved(x, span.h, &first);
    let last = site.rates(&next, span.end);
    let error = last.iter().zip(&first).map(|(&b, &a)| site.graph.sub(b, a)).collect();
    Step { next, error, error_factor: site.graph.times(0.5, span.h), is_singular: None }
}

/// The classical method. Its error is the defect of its cubic interpolant at θ, from a fifth
/// evaluation that the next step need not wait for. Unlike the usual k₄ - k₅, this also sees a rate
/// that depends on time alone, and since θ is irrational no whole number of periods hides from it.
pub(super) fn rk4(site: &mut Site, x: &[Id], span: Span) -> Step {
    const THETA: f64 = std::f64::consts::FRAC_1_SQRT_2;
    /// For x' = λx this makes the estimate (λh)⁴ x / 120: the true error per unit of λh.
    const CALIBRATION: f64 = 0.58;
    let graph = &mut *site.graph;
    let both = graph.add(span.start, span.end);
    let middle = graph.over(both, 2.0);
    let [half, sixth] = [2.0, 6.0].map(|divisor| graph.over(span.h, divisor));
    let k1 = site.rates(x, span.start);
    let mut stage = |step: Id, slope: &[Id], fraction: Id| {
        let point = site.graph.moved(x, step, slope);
        site.rates(&point, fraction)
    };
    let k2 = stage(half, &k1, middle);
    let k3 = stage(half, &k2, middle);
    let k4 = stage(span.h, &k3, span.end);

    let graph = &mut *site.graph;
    let inner = Vec::from_iter(k2.iter().zip(&k3).map(|(&a, &b)| graph.add(a, b)));
    // The last stage joins in a single multiply-add, since everything waits for it.
    let two = graph.constant(2.0);
    let early = graph.moved(&k1, two, &inner);
    let early = graph.moved(x, sixth, &early);
    let next = graph.moved(&early, sixth, &k4);

    let (square, cubic) = (THETA * THETA, 2.0 * THETA.powi(3) / 3.0);
    let weights = [THETA - 1.5 * square + cubic, square - cubic, cubic - square / 2.0];
    let slopes = [3.0 * THETA - 1.0 - 2.0 * square, 2.0 * (square - THETA), THETA - 2.0 * square];
    let (stages, one) = ([k1, inner, k4], graph.constant(1.0));
    let (point, fraction) = (combined(graph, x, span.h, &weights, &stages), span.at(graph, THETA));
    let k5 = site.rates(&point, fraction);
    let error = combined(site.graph, &k5, one, &slopes, &stages);
    Step { next, error, error_factor: site.graph.times(CALIBRATION, span.h), is_singular: None }
}

/// The pair of orders 5 and 4 by Tsitouras (2011). The last row is the solution.
const NODES: [f64; 6] = [0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0];
#[rustfmt::skip]
const ROWS: [&[f64]; 6] = [
    &[0.161],
    &[-0.008480655492356989, 0.335480655492357],
    &[2.8971530571054935, -6.359448489975075, 4.3622954328695815],
    &[5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
    &[5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383],
    &[0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774],
];
#[rustfmt::skip]
const ERROR: [f64; 7] = [
    -0.001780011052225777, -0.0008164344596567469, 0.007880878010261995, -0.1447110071732629,
    0.5823571654525552, -0.45808210592918697, 1.0 / 66.0,
];

pub(super) fn tsitouras(site: &mut Site, x: &[Id], span: Span) -> Step {
    let (mut stages, mut next) = (vec![site.rates(x, span.start)], Vec::new());
    for (row, node) in ROWS.into_iter().zip(NODES) {
        next = combined(site.graph, x, span.h, row, &stages);
        let fraction = span.at(site.graph, node);
        stages.push(site.rates(&next, fraction));
    }
    let [zero, one] = [0.0, 1.0].map(|value| site.graph.constant(value));
    let error = combined(site.graph, &vec![zero; x.len()], one, &ERROR, &stages);
    Step { next, error, error_factor: span.h, is_singular: None }
}

/// `x + Σ (weight · h) · stage`
pub(super) fn combined(
    graph: &mut Graph,
    x: &[Id],
    h: Id,
    weights: &[f64],
    stages: &[Vec<Id>],
) -> Vec<Id> {
    weights.iter().zip(stages).fold(x.to_vec(), |sum, (&weight, stage)| {
        let factor = graph.times(weight, h);
        graph.moved(&sum, factor, stage)
    })
}
