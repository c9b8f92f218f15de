//! Takes saturations out of the arguments of jumps.
//!
//! In `floor(min(x, 4))` or `max(x, 0) > 0`, the argument comes to rest right on the jump, and so
//! never crosses it. The same values are written as `if x < 4 { floor(x) } else { 4 }`, in which
//! the way onto the plateau is a jump of its own, and nothing on the plateau is a switch.

use crate::graph::{Function, Graph, Id, Node, Op};
use rustc_hash::{FxHashMap, FxHashSet};

/// How a node changes between two switches.
#[derive(Clone, Copy)]
struct Course {
    /// Not zero where it changes, which is off its plateaus.
    moves: Id,
    /// Its value where it does, and where it does not. The second reads no state and no time.
    moving: Id,
    resting: Id,
    /// Whether a switch may set it to zero.
    may_vanish: bool,
}

#[derive(Default)]
struct Rewriter {
    n_states: usize,
    n_inputs: usize,
    courses: FxHashMap<Id, Course>,
    /// Each `moves` by which a jump has been split.
    splits: FxHashSet<Id>,
}

fn jumps(op: Op) -> bool {
    use Op::*;
    matches!(op, Lt | Le | Eq | Ne | Floor | Rint | Fmod | CopySign | Search)
}

/// The inputs of `field` start with the states, and end with the two fractions of the interval.
pub(crate) fn without_plateaus(field: &Function, n_states: usize) -> Function {
    let nodes = field.nodes();
    let is_jump = |&id: &Id| match nodes[id] {
        Node::Apply(Op::Search, [.., smoothness]) => nodes[smoothness] == Node::Const(0),
        node => node.op().is_some_and(jumps),
    };
    let is_watched = field.needed((0..nodes.len()).filter(is_jump));
    let mut rewriter = Rewriter { n_states, n_inputs: field.n_inputs(), ..Rewriter::default() };
    let (graph, outputs) = field.rebuilt(|graph, id, op, args| match op {
        _ if !is_watched[id] => rewriter.lifted(graph, op, args),
        // A plateau of a table starts at a knot, so each knot counts as a jump.
        Op::Search => {
            let zero = graph.constant(0.0);
            rewriter.watched(graph, op, &[args[0], args[1], zero])
        }
        _ => rewriter.watched(graph, op, args),
    });
    graph.finish(&outputs)
}

impl Course {
    fn plain(graph: &mut Graph, value: Id, moves: bool) -> Self {
        let resting = if moves { graph.filled(0.0, graph.size(value)) } else { value };
        let moves = graph.filled(f64::from(moves), graph.size(value));
        Self { moves, moving: value, resting, may_vanish: false }
    }

    fn never_moves(&self, graph: &Graph) -> bool {
        graph.is_zero(self.moves)
    }

    fn never_rests(&self, graph: &mut Graph) -> bool {
        let rests = graph.apply(Op::Not, &[self.moves]);
        graph.is_zero(rests)
    }
}

impl Rewriter {
    fn course(&self, graph: &mut Graph, id: Id) -> Course {
        self.courses.get(&id).copied().unwrap_or_else(|| {
            let is_moving = |i: usize| i < self.n_states || i + 2 >= self.n_inputs;
            Course::plain(graph, id, matches!(graph.node(id), Node::Input(i) if is_moving(i)))
        })
    }

    /// A selection by a jump that was split is split with it, so that `sign` keeps its form.
    fn lifted(&self, graph: &mut Graph, op: Op, args: &[Id]) -> Id {
        let split = graph.matches(args[0], Op::Select).filter(|_| op == Op::Select);
        let Some([moves, ..]) = split.filter(|split| self.splits.contains(&split[0])) else {
            return graph.apply(op, args);
        };
        let [moving, resting] = [1, 2].map(|side| {
            let part = |&arg: &Id| match graph.matches(arg, Op::Select) {
                Some(parts) if parts[0] == moves => parts[side],
                _ => arg,
            };
            let parts = Vec::from_iter(args.iter().map(part));
            graph.apply(op, &parts)
        });
        graph.select(moves, moving, resting)
    }

    /// Makes a node, and finds its course.
    fn watched(&mut self, graph: &mut Graph, op: Op, args: &[Id]) -> Id {
        let courses = Vec::from_iter(args.iter().map(|&arg| self.course(graph, arg)));
        let mut value = self.lifted(graph, op, args);
        let mut course = match op {
            Op::Select => selected(graph, value, args[0], [courses[1], courses[2]]),
            Op::Min | Op::Max => self.saturated(graph, value, op, [args[0], args[1]]),
            Op::Fma => {
                let product = self.watched(graph, Op::Mul, &args[..2]);
                let sum = self.watched(graph, Op::Add, &[product, args[2]]);
                self.course(graph, sum)
            }
            Op::Mul | Op::Div => product(graph, value, op, args, &courses),
            _ if op.rearranges() => rearranged(graph, op, args, &courses),
            _ => combined(graph, value, op, args, &courses),
        };
        if course.never_rests(graph) {
            course = Course::plain(graph, value, true);
        }
        if jumps(op) && !course.never_moves(graph) {
            value = graph.select(course.moves, course.moving, course.resting);
            self.splits.insert(course.moves);
            if op.is_stepwise() || courses[0].never_moves(graph) && op == Op::CopySign {
                course = Course { may_vanish: true, ..Course::plain(graph, value, false) };
            }
        }
        if course.never_moves(graph) {
            (course.moving, course.resting) = (value, value);
        }
        if graph.node(value).op().is_some() {
            self.courses.entry(value).or_insert(course);
        }
        value
    }

    /// Of `min` or `max`. At a tie it rests if it can.
    fn saturated(&mut self, graph: &mut Graph, value: Id, op: Op, mut args: [Id; 2]) -> Course {
        let mut courses = args.map(|arg| self.course(graph, arg));
        if courses.iter().all(|course| course.never_moves(graph)) {
            return combined(graph, value, op, &args, &courses);
        }
        if courses[1].never_moves(graph) || courses[0].never_rests(graph) {
            args.reverse();
            courses.reverse();
        }
        let pair = if op == Op::Max { [args[1], args[0]] } else { args };
        let first_wins = self.watched(graph, Op::Le, &pair);
        selected(graph, value, first_wins, courses)
    }
}

fn selected(graph: &mut Graph, value: Id, test: Id, arms: [Course; 2]) -> Course {
    let ([yes, no], size) = (arms, graph.size(value));
    let moving = match arms.map(|arm| arm.never_moves(graph)) {
        [true, false] => no.moving,
        [false, true] => yes.moving,
        _ => value,
    };
    let resting = match arms.map(|arm| arm.never_rests(graph)) {
        [true, false] => no.resting,
        [false, true] => yes.resting,
        _ => graph.select(test, yes.resting, no.resting),
    };
    let [moves, moving, resting] =
        [graph.select(test, yes.moves, no.moves), moving, resting].map(|id| graph.spread(id, size));
    Course { moves, moving, resting, may_vanish: true }
}

/// Of an operation that rests where all its arguments do.
fn combined(graph: &mut Graph, value: Id, op: Op, args: &[Id], courses: &[Course]) -> Course {
    let changing = courses.iter().filter(|course| !course.never_moves(graph));
    let changing = Vec::from_iter(changing.map(|course| course.moves));
    let is_alike = op.is_elementwise() || op == Op::Search && courses[0].never_moves(graph);
    if !changing.is_empty() && !is_alike {
        return Course::plain(graph, value, true);
    }
    let [zero, one] = [0.0, 1.0].map(|number| graph.constant(number));
    let either = |graph: &mut Graph, a, b| if a == b { a } else { graph.select(a, one, b) };
    let moves = graph.reduce(changing.clone(), either).unwrap_or(zero);
    let resting = graph.apply(op, &Vec::from_iter(courses.iter().map(|course| course.resting)));
    // Off its saturation an argument may leave the domain of any other operation.
    let is_total =
        jumps(op) || matches!(op, Op::Neg | Op::Abs | Op::Add | Op::Sub | Op::Mul | Op::Div);
    let moving = match is_total && changing.iter().all(|&each| each == changing[0]) {
        true => graph.apply(op, &Vec::from_iter(courses.iter().map(|course| course.moving))),
        false => graph.apply(op, args),
    };
    let may_vanish = courses.iter().any(|course| course.may_vanish);
    Course { moves: graph.spread(moves, graph.size(value)), moving, resting, may_vanish }
}

/// A product or a quotient also rests where a factor rests at zero.
fn product(graph: &mut Graph, value: Id, op: Op, args: &[Id], courses: &[Course]) -> Course {
    let (mut course, zero) = (combined(graph, value, op, args, courses), graph.constant(0.0));
    for (factor, other) in [(0, 1), (1, 0)].into_iter().take(if op == Op::Mul { 2 } else { 1 }) {
        let factor = courses[factor];
        if factor.may_vanish && !factor.never_rests(graph) && !courses[other].never_moves(graph) {
            let is_zero = graph.apply(Op::Eq, &[factor.resting, zero]);
            let vanishes = graph.select(factor.moves, zero, is_zero);
            course.resting = graph.select(vanishes, zero, course.resting);
            course.moves = graph.select(vanishes, zero, course.moves);
        }
    }
    course
}

/// Each element has the course of those that it is made of.
fn rearranged(graph: &mut Graph, op: Op, args: &[Id], courses: &[Course]) -> Course {
    let sources = if op == Op::Join { 2 } else { 1 };
    let mut apply = |part: fn(&Course) -> Id| {
        let parts = courses[..sources].iter().map(part);
        graph.apply(op, &Vec::from_iter(parts.chain(args[sources..].iter().copied())))
    };
    let [moves, moving, resting] = [apply(|c| c.moves), apply(|c| c.moving), apply(|c| c.resting)];
    let (value, is_sum) = (graph.apply(op, args), matches!(op, Op::Collect | Op::Put));
    // The holes of a slice that moves are not worth a plateau.
    if courses[..sources].iter().all(|course| course.never_rests(graph)) {
        return Course::plain(graph, value, true);
    }
    let has_zero = graph.numbers_of(args[0]).is_none_or(|table| table.values().contains(&0.0));
    let may_vanish = has_zero && courses.iter().any(|course| course.may_vanish);
    Course { moves, moving: if is_sum { value } else { moving }, resting, may_vanish }
}
