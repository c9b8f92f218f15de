//! Forward and reverse differentiation of a graph, in place. `None` is a structural zero.
//!
//! At a kink or a vertical tangent the derivative is a convention: `abs` has slope 0 at 0, a tie
//! in `min` or `max` follows the first argument, and an infinite slope (`sqrt` at 0) counts as 0.

use super::{Graph, Id, Node, Op};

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
        if let Some([condition, yes, no]) = branch(graph, op, args) {
            if tangents[yes].or(tangents[no]).is_some() {
                let zero = graph.constant(0.0);
                let [yes, no] = [yes, no].map(|arg| tangents[arg].unwrap_or(zero));
                tangents[id] = Some(graph.apply(Op::Select, &[condition, yes, no]));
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
    for id in order {
        let (Node::Apply(op, args), Some(adjoint)) = (graph.node(id), adjoints[id]) else {
            continue;
        };
        if op.is_stepwise() {
            continue;
        }
        if let Some([condition, yes, no]) = branch(graph, op, args) {
            let (zero, one) = (graph.constant(0.0), graph.constant(1.0));
            for (arg, arms) in [(yes, [adjoint, zero]), (no, [zero, adjoint])] {
                if active[arg] {
                    let share = graph.apply(Op::Select, &[condition, arms[0], arms[1]]);
                    adjoints[arg] = Some(accumulate(graph, one, share, adjoints[arg], care));
                }
            }
            continue;
        }
        for (position, &arg) in args[..op.arity()].iter().enumerate() {
            if active[arg] {
                let slope = partial(graph, id, op, args, position);
                adjoints[arg] = Some(accumulate(graph, slope, adjoint, adjoints[arg], care));
            }
        }
    }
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
        (Op::Erf, _) => {
            let bell = node!(Exp(node!(Neg(node!(Mul(a, a))))));
            node!(Mul(g.constant(std::f64::consts::FRAC_2_SQRT_PI), bell))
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
