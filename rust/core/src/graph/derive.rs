//! Forward and reverse differentiation of a graph, in place. `None` is a structural zero.
//!
//! At a kink or a vertical tangent the derivative is a convention: `abs` has slope 0 at 0, a tie
//! in `min` or `max` follows the first argument, and an infinite slope (`sqrt` at 0) counts as 0.

use super::linear::{self, SmallParts};
use super::{Graph, Id, Node, Op};
use std::collections::BTreeMap;

/// Whether zero times a non-finite number is zero in the chain rule.
///
/// That keeps NaN from leaking out of a branch not taken, or out of a saturated sigmoid. It costs
/// about as much again, so it is the second try. Where both are finite they agree to the last bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Care {
    Plain,
    Guarded,
}

/// The tangents of the nodes before `end`, given those of some inputs. Those of the
/// `carried` inputs come from the turn before, so work on them is put off as long as possible.
pub(crate) fn forward(
    graph: &mut Graph,
    end: Id,
    seeds: &[(Id, Id)],
    carried: &[Id],
    care: Care,
) -> Vec<Option<Id>> {
    let mut tangents = vec![None; end];
    seeds.iter().for_each(|&(id, seed)| tangents[id] = Some(seed));
    // The instructions between a carried tangent and each node's, plus one.
    let mut delay = vec![0; end];
    carried.iter().for_each(|&id| delay[id] = 1);
    for id in 0..end {
        let Node::Apply(op, args) = graph.node(id) else {
            continue;
        };
        if op.is_stepwise() || args[..op.arity()].iter().all(|&arg| tangents[arg].is_none()) {
            continue;
        }
        let latest = args[..op.arity()].iter().map(|&arg| delay[arg]).max().unwrap_or(0);
        let is_free = matches!(op, Op::Neg | Op::Add | Op::Sub)
            && args[..op.arity()].iter().filter(|&&arg| tangents[arg].is_some()).count() == 1;
        delay[id] = latest + usize::from(latest > 0 && !is_free);
        if !op.is_elementwise() {
            tangents[id] = linear::tangent(graph, id, [0, 1].map(|i| tangents[args[i]]), care);
            continue;
        }
        let size = graph.size(id);
        if let Some([condition, yes, no]) = branch(graph, op, args) {
            if tangents[yes].or(tangents[no]).is_some() {
                let zero = graph.constant(0.0);
                let [yes, no] = [yes, no].map(|arg| tangents[arg].unwrap_or(zero));
                let tangent = graph.apply(Op::Select, &[condition, yes, no]);
                tangents[id] = Some(graph.spread(tangent, size));
            }
            continue;
        }
        // A term with slope 1 goes first, where it needs no instruction. The latest goes last, so
        // that a tangent is no slower than its value.
        let order = if delay[args[0]] > delay[args[1]] { [2, 1, 0] } else { [2, 0, 1] };
        for position in order.into_iter().filter(|&position| position < op.arity()) {
            if let Some(tangent) = tangents[args[position]] {
                let slope = partial(graph, id, op, args, position);
                tangents[id] = Some(accumulate(graph, slope, tangent, tangents[id], care));
            }
        }
        tangents[id] = tangents[id].map(|tangent| graph.spread(tangent, size));
    }
    tangents
}

/// Passes the `adjoints` of the nodes in `order` on to their `active` arguments.
pub(crate) fn reverse(
    graph: &mut Graph,
    order: impl Iterator<Item = Id>,
    active: &[bool],
    adjoints: &mut [Option<Id>],
    care: Care,
) {
    let mut small_parts: BTreeMap<Id, SmallParts> = BTreeMap::new();
    let add = |graph: &mut Graph, sum: &mut Option<Id>, share: Id| {
        let one = graph.constant(1.0);
        *sum = Some(accumulate(graph, one, share, *sum, care));
    };
    for id in order {
        if let Some(parts) = small_parts.remove(&id) {
            let share = parts.share(graph);
            add(graph, &mut adjoints[id], share);
        }
        let (Node::Apply(op, args), Some(adjoint)) = (graph.node(id), adjoints[id]) else {
            continue;
        };
        if op.is_stepwise() {
            continue;
        }
        if op == Op::Pick && active[args[0]] && SmallParts::is_small(&graph.map_of(args[1])) {
            small_parts.entry(args[0]).or_default().push(adjoint, graph.map_of(args[1]));
            continue;
        }
        if let Some([condition, yes, no]) = branch(graph, op, args) {
            let zero = graph.constant(0.0);
            for (arg, arms) in [(yes, [adjoint, zero]), (no, [zero, adjoint])] {
                if active[arg] {
                    let share = graph.apply(Op::Select, &[condition, arms[0], arms[1]]);
                    let share = if graph.size(arg) == 1 { graph.total(share) } else { share };
                    add(graph, &mut adjoints[arg], share);
                }
            }
            continue;
        }
        for (position, &arg) in args[..op.arity()].iter().enumerate().filter(|(_, a)| active[**a]) {
            if op.is_elementwise() {
                let slope = partial(graph, id, op, args, position);
                let add = if graph.size(arg) == 1 { accumulate_all } else { accumulate };
                adjoints[arg] = Some(add(graph, slope, adjoint, adjoints[arg], care));
            } else if let Some(share) = linear::share(graph, id, position, adjoint, care) {
                add(graph, &mut adjoints[arg], share);
            }
        }
    }
    for (id, parts) in small_parts {
        let share = parts.share(graph);
        add(graph, &mut adjoints[id], share);
    }
}

/// The number `sum + Σ a * b`.
pub(crate) fn accumulate_all(graph: &mut Graph, a: Id, b: Id, sum: Option<Id>, care: Care) -> Id {
    let [a, b] = match [a, b].map(|factor| graph.size(factor) > 1) {
        [true, true] => {
            let terms = accumulate(graph, a, b, None, care);
            [graph.constant(1.0), graph.total(terms)]
        }
        _ => [a, b].map(|factor| graph.total(factor)),
    };
    accumulate(graph, a, b, sum, care)
}

/// `sum + a * b`.
pub(crate) fn accumulate(graph: &mut Graph, a: Id, b: Id, sum: Option<Id>, care: Care) -> Id {
    let zero = graph.constant(0.0);
    let is_finite = |id| graph.value(id).is_some_and(f64::is_finite);
    let [a, b] = if care == Care::Guarded && !is_finite(a) && !is_finite(b) {
        [[a, b], [b, a]].map(|[factor, other]| graph.apply(Op::Select, &[other, factor, zero]))
    } else {
        [a, b]
    };
    graph.apply(Op::Fma, &[a, b, sum.unwrap_or(zero)])
}

/// An operation that picks one of two arguments, as (condition, if true, if false).
pub(super) fn branch(graph: &mut Graph, op: Op, [a, b, c]: [Id; 3]) -> Option<[Id; 3]> {
    match op {
        Op::Select => Some([a, b, c]),
        Op::Min => Some([graph.apply(Op::Le, &[a, b]), a, b]),
        Op::Max => Some([graph.apply(Op::Le, &[b, a]), a, b]),
        _ => None,
    }
}

/// The derivative of the node `result` with respect to its argument at `position`.
pub(super) fn partial(
    g: &mut Graph,
    result: Id,
    op: Op,
    [a, b, _]: [Id; 3],
    position: usize,
) -> Id {
    macro_rules! node {
        ($op:ident($($arg:expr),+)) => {{
            let args = [$($arg),+];
            g.apply(Op::$op, &args)
        }};
    }
    // A quotient that is 0 where the denominator is.
    macro_rules! ratio {
        ($numerator:expr, $denominator:expr) => {{
            let denominator = $denominator;
            node!(Select(denominator, node!(Div($numerator, denominator)), g.constant(0.0)))
        }};
    }
    let (zero, one) = (g.constant(0.0), g.constant(1.0));
    match (op, position) {
        (Op::Add, _) | (Op::Sub | Op::Fmod, 0) | (Op::Fma, 2) => one,
        (Op::Sub | Op::Neg, _) => g.constant(-1.0),
        (Op::Mul | Op::Fma, 0) => b,
        (Op::Mul | Op::Fma, _) => a,
        (Op::Div, 0) => node!(Div(one, b)),
        (Op::Div, _) => node!(Neg(node!(Mul(result, node!(Div(one, b)))))),
        (Op::Abs, _) => node!(CopySign(node!(Ne(a, zero)), a)),
        (Op::Sqrt, _) => ratio!(g.constant(0.5), result),
        (Op::Cbrt, _) => ratio!(g.constant(1.0 / 3.0), node!(Mul(result, result))),
        (Op::Exp, _) => result,
        (Op::Expm1, _) => node!(Exp(a)),
        (Op::Log, _) => node!(Div(one, a)),
        (Op::Log1p, _) => node!(Div(one, node!(Add(one, a)))),
        (Op::Sin, _) => node!(Cos(a)),
        (Op::Cos, _) => node!(Neg(node!(Sin(a)))),
        (Op::Tan, _) => node!(Fma(result, result, one)),
        (Op::Tanh, _) => node!(Fma(node!(Neg(result)), result, one)),
        (Op::Sinh, _) => node!(Cosh(a)),
        (Op::Cosh, _) => node!(Sinh(a)),
        (Op::Asin | Op::Acos, _) => {
            let slope = ratio!(one, node!(Sqrt(node!(Fma(node!(Neg(a)), a, one)))));
            g.negate_if(op == Op::Acos, slope)
        }
        (Op::Atan, _) => node!(Div(one, node!(Fma(a, a, one)))),
        (Op::Asinh, _) => node!(Div(one, node!(Sqrt(node!(Fma(a, a, one)))))),
        (Op::Acosh, _) => ratio!(one, node!(Sqrt(node!(Fma(a, a, g.constant(-1.0)))))),
        (Op::Atanh, _) => node!(Div(one, node!(Fma(node!(Neg(a)), a, one)))),
        (Op::Erf | Op::Erfc, _) => {
            let bell = node!(Exp(node!(Neg(node!(Mul(a, a))))));
            let slope = node!(Mul(g.constant(std::f64::consts::FRAC_2_SQRT_PI), bell));
            g.negate_if(op == Op::Erfc, slope)
        }
        (Op::Pow, 0) => {
            let away_from_zero = node!(Mul(b, node!(Div(result, a))));
            node!(Select(a, away_from_zero, node!(Eq(b, one))))
        }
        (Op::Pow, _) => node!(Select(a, node!(Mul(result, node!(Log(a)))), zero)),
        (Op::Atan2, _) => {
            let inverse = ratio!(one, node!(Fma(a, a, node!(Mul(b, b)))));
            let numerator = if position == 0 { b } else { node!(Neg(a)) };
            node!(Mul(numerator, inverse))
        }
        (Op::Hypot, _) => ratio!([a, b][position], result),
        (Op::Fmod, _) => node!(Rint(node!(Div(node!(Sub(result, a)), b)))),
        (Op::CopySign, 0) => {
            node!(Mul(node!(CopySign(node!(Ne(a, zero)), a)), node!(CopySign(one, b))))
        }
        (Op::CopySign, _) => zero,
        _ => unreachable!("{op:?} is stepwise or a branch"),
    }
}
