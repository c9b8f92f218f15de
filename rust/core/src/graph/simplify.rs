//! Rewrites that change rounding. They run once, before differentiation, so that every kernel
//! of a model follows the same trajectory to the last bit.

use super::{Function, Graph, Id, Node, Op, ancestors, descendants};

/// How often an input changes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pace {
    /// Once per run: parameters, the sample time.
    Run,
    /// Every step, known beforehand: inputs, measurements, time.
    Data,
    State,
}

pub(crate) fn simplify(function: &Function, paces: &[Pace]) -> Function {
    let folded = rebuild(function, |graph, _, op, args| graph.apply(op, args));
    fuse(&reorder_sums(&hoist(&folded, paces), paces), paces)
}

fn rebuild(function: &Function, rewrite: impl FnMut(&mut Graph, Id, Op, &[Id]) -> Id) -> Function {
    let (graph, outputs) = function.rebuilt(rewrite);
    graph.finish(&outputs)
}

fn depending_on(function: &Function, paces: &[Pace], wanted: impl Fn(Pace) -> bool) -> Vec<bool> {
    let sources = (0..function.nodes().len())
        .filter(|&id| matches!(function.nodes()[id], Node::Input(i) if wanted(paces[i])));
    descendants(function.nodes(), sources)
}

fn feeding(function: &Function, wanted: impl Fn(Op) -> bool) -> Vec<bool> {
    let roots = (0..function.nodes().len())
        .filter(|&id| matches!(function.nodes()[id], Node::Apply(op, _) if wanted(op)));
    ancestors(function.nodes(), roots, |_| false)
}

/// Nodes that must round as written, because a jump would turn one ulp into a whole step:
/// `floor(t / 49)` at t = 49, or `3 * t >= 0.3` on a sample.
fn exact_nodes(function: &Function, paces: &[Pace]) -> Vec<bool> {
    let rounded = feeding(function, |op| matches!(op, Op::Floor | Op::Rint | Op::Fmod));
    let compared = feeding(function, |op| op.is_predicate() || op == Op::Search);
    let on_state = depending_on(function, paces, |pace| pace == Pace::State);
    (0..function.nodes().len()).map(|id| rounded[id] || (compared[id] && !on_state[id])).collect()
}

/// Gathers the factors that are fixed for a run, so that they are multiplied outside the loop:
/// `x / a` becomes `x * (1 / a)`, and `a * (b * x)` becomes `(a * b) * x`.
fn hoist(function: &Function, paces: &[Pace]) -> Function {
    let exact = exact_nodes(function, paces);
    let mut fixed = FixedNodes { paces, known: Vec::new() };
    rebuild(function, |graph, id, op, args| {
        if exact[id] || !matches!(op, Op::Mul | Op::Div) {
            return graph.apply(op, args);
        }
        let (factor, moving) = match (op, fixed.has(graph, args[0]), fixed.has(graph, args[1])) {
            (Op::Mul, true, false) => (args[0], args[1]),
            (Op::Mul, false, true) => (args[1], args[0]),
            (Op::Div, false, true) => {
                let one = graph.constant(1.0);
                (graph.apply(Op::Div, &[one, args[1]]), args[0])
            }
            _ => return graph.apply(op, args),
        };
        let (plain, minus) = graph.unsigned(moving);
        match graph.matches(plain, Op::Mul) {
            Some([inner, rest, _]) if fixed.has(graph, inner) => {
                let factor = graph.apply(Op::Mul, &[factor, inner]);
                let product = graph.apply(Op::Mul, &[factor, rest]);
                graph.negate_if(minus, product)
            }
            _ => graph.apply(Op::Mul, &[factor, moving]),
        }
    })
}

/// Tells which nodes of a growing graph are fixed for a run.
struct FixedNodes<'a> {
    paces: &'a [Pace],
    known: Vec<bool>,
}

impl FixedNodes<'_> {
    fn has(&mut self, graph: &Graph, id: Id) -> bool {
        for next in self.known.len()..=id {
            self.known.push(match graph.node(next) {
                Node::Input(position) => self.paces[position] == Pace::Run,
                node => node.args().iter().all(|&arg| self.known[arg]),
            });
        }
        self.known[id]
    }
}

/// Nodes whose sign or zero matters. Regrouped or fused, `g * a - g * b` is not zero at a = b, and a
/// square root of it may be NaN.
fn sign_sensitive(function: &Function) -> Vec<bool> {
    feeding(function, |op| {
        op.is_predicate() || matches!(op, Op::Sqrt | Op::Pow | Op::Log | Op::CopySign)
    })
}

fn use_counts(function: &Function) -> Vec<usize> {
    let mut uses = vec![0; function.nodes().len()];
    let args = function.nodes().iter().flat_map(Node::args);
    args.chain(&function.outputs).for_each(|&id| uses[id] += 1);
    uses
}

/// Adds the terms of each sum in the order in which they become known, so that the next step waits
/// for the last of them and one addition, and not for the whole chain as it was written.
fn reorder_sums(function: &Function, paces: &[Pace]) -> Function {
    let nodes = function.nodes();
    let (exact, sensitive, uses) =
        (exact_nodes(function, paces), sign_sensitive(function), use_counts(function));
    let is_sum = |id: Id| {
        matches!(nodes[id].op(), Some(Op::Add | Op::Sub | Op::Neg)) && !exact[id] && !sensitive[id]
    };
    let mut is_part = vec![false; nodes.len()];
    for sum in (0..nodes.len()).filter(|&id| is_sum(id)) {
        for &arg in nodes[sum].args() {
            is_part[arg] =
                is_sum(arg) && uses[arg] == 1 && function.size(arg) == function.size(sum);
        }
    }
    // For each sum that is part of a larger one, its terms and whether they are subtracted.
    let mut parts: Vec<Vec<(Id, bool)>> = vec![Vec::new(); nodes.len()];
    let mut known: Vec<usize> = Vec::new();
    rebuild(function, |graph, id, op, args| {
        if !is_sum(id) {
            return graph.apply(op, args);
        }
        let mut terms = Vec::new();
        for (position, (&old, &new)) in nodes[id].args().iter().zip(args).enumerate() {
            let mut more =
                if is_part[old] { std::mem::take(&mut parts[old]) } else { vec![(new, false)] };
            if op == Op::Neg || (op == Op::Sub && position == 1) {
                more.iter_mut().for_each(|(_, minus)| *minus = !*minus);
            }
            if terms.is_empty() { terms = more } else { terms.append(&mut more) }
        }
        if is_part[id] {
            parts[id] = terms;
            return args[0]; // a stand-in, which the larger sum ignores
        }
        // Fixed values are known at 0, data at 1, and the state at 2.
        for next in known.len()..graph.len() {
            known.push(match graph.node(next) {
                Node::Input(position) => paces[position] as usize,
                node => match node.args().iter().map(|&arg| known[arg]).max() {
                    Some(late @ 2..) => late + node.op().map_or(0, Op::latency),
                    early => early.unwrap_or(0),
                },
            });
        }
        terms.sort_by_key(|&(term, _)| known[term]);
        let zero = graph.constant(0.0);
        let add =
            |sum, (term, minus)| graph.apply(if minus { Op::Sub } else { Op::Add }, &[sum, term]);
        terms.into_iter().fold(zero, add)
    })
}

/// Turns a sum with a product that nothing else uses into one fused multiply-add.
fn fuse(function: &Function, paces: &[Pace]) -> Function {
    let nodes = function.nodes();
    let exact = exact_nodes(function, paces);
    let moving = depending_on(function, paces, |pace| pace != Pace::Run);
    let on_state = depending_on(function, paces, |pace| pace == Pace::State);
    let (needs_sign, uses) = (sign_sensitive(function), use_counts(function));
    let mut depth = vec![0; nodes.len()];
    for (id, node) in nodes.iter().enumerate() {
        for &arg in node.args() {
            depth[id] = depth[id].max(depth[arg] + usize::from(on_state[id]));
        }
    }
    let is_product = |id: Id| matches!(nodes[id], Node::Apply(Op::Mul, _));
    rebuild(function, |graph, id, op, args| {
        let terms = nodes[id].args();
        if exact[id]
            || !matches!(op, Op::Add | Op::Sub)
            || (needs_sign[id] && terms.iter().all(|&term| is_product(term)))
        {
            return graph.apply(op, args);
        }
        // Of two products, the one that is ready later: the other is off the critical path.
        let side = (0..2)
            .filter(|&i| is_product(terms[i]) && uses[terms[i]] == 1 && moving[terms[i]])
            .max_by_key(|&i| depth[terms[i]]);
        let Some((side, [a, b, _])) =
            side.and_then(|i| Some((i, graph.matches(args[i], Op::Mul)?)))
        else {
            return graph.apply(op, args);
        };
        let a = graph.negate_if(op == Op::Sub && side == 1, a);
        let addend = graph.negate_if(op == Op::Sub && side == 0, args[1 - side]);
        graph.apply(Op::Fma, &[a, b, addend])
    })
}
