//! The places where a right-hand side is not smooth, and that function with each locked to one side.

mod search;

use crate::graph::{Function, Graph, Id, Op};
use rustc_hash::FxHashMap;
use search::Search;

/// How a step must treat a switch, from the least care to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    /// The slope jumps. A step ends there, unless the kink is too slight to matter. It is locked
    /// too: a stage that strayed across would hardly change the step, but would change its derivative.
    Kink,
    /// A place at which a pulse could hide from the stages. A step always ends there.
    Landmark,
    /// The value jumps. It is locked during a step, and the trajectory may slide along it.
    Jump,
}

/// A continuous function g, in terms of the right-hand side's nodes. A difference switches where it
/// is zero, and the others wherever they are whole.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Surface {
    /// The first less the second; `None` is zero.
    Difference(Option<Id>, Option<Id>),
    Floor(Id),
    Rint(Id),
    Quotient(Id, Id),
    QuarterTurns(Id),
}

/// A switch's *cell* is the piece of g's range on which it is smooth: 0 below zero and 1 above it,
/// or else the whole number below g.
pub(crate) struct Switch {
    pub kind: Kind,
    /// Whether its place depends on a state or a parameter, and so has a derivative.
    pub is_movable: bool,
    /// Whether a root vanishes there, as in `sqrt(max(g, 0))`. The Jacobian is then unbounded, and a
    /// stage on the surface would ruin the derivatives. So steps are graded towards it, and pass it.
    pub is_steep: bool,
    /// Whether g = 0 counts as above, by the comparison as the user wrote it.
    closed_above: bool,
    surface: Surface,
}

impl Switch {
    pub fn is_periodic(&self) -> bool {
        !matches!(self.surface, Surface::Difference(..))
    }

    pub fn cell(&self, g: f64) -> f64 {
        if self.is_periodic() {
            g.floor()
        } else {
            f64::from(g > 0.0 || g == 0.0 && self.closed_above)
        }
    }

    /// The values of g between which a cell lies.
    pub fn bounds(&self, cell: f64) -> [f64; 2] {
        match cell {
            _ if self.is_periodic() => [cell, cell + 1.0],
            0.0 => [f64::NEG_INFINITY, 0.0],
            _ => [0.0, f64::INFINITY],
        }
    }

    /// g, given a copy of each node.
    pub(super) fn value(&self, graph: &mut Graph, copies: &[Id]) -> Id {
        match self.surface {
            Surface::Difference(a, b) => {
                let [a, b] =
                    [a, b].map(|id| id.map_or_else(|| graph.constant(0.0), |id| copies[id]));
                graph.sub(a, b)
            }
            Surface::Floor(a) => copies[a],
            Surface::Rint(a) => {
                let half = graph.constant(0.5);
                graph.add(copies[a], half)
            }
            Surface::Quotient(a, b) => graph.div(copies[a], copies[b]),
            Surface::QuarterTurns(a) => graph.times(std::f64::consts::FRAC_2_PI, copies[a]),
        }
    }
}

#[derive(Default)]
pub(crate) struct Switches {
    pub list: Vec<Switch>,
    /// For each node that jumps: its switch, and for a comparison whether it is true above.
    jumps: FxHashMap<Id, (usize, bool)>,
    /// For each `abs`, `min` and `max`: its switch, and whether its first argument is larger above.
    kinks: FxHashMap<Id, (usize, bool)>,
}

impl Switches {
    /// The inputs of `field` start with the states and the parameters. They end with the fraction
    /// of the interval at which the inputs are held, and that at which the time is read.
    pub(super) fn of(field: &Function, n_states: usize, n_params: usize) -> Self {
        let search = Search::new(field, n_states, n_params);
        let (mut this, mut known) = (Self::default(), FxHashMap::default());
        let live = search.live(&field.outputs()[..n_states]);
        let steep = search.under_roots();
        for id in (0..live.len()).filter(|&id| live[id]) {
            let Some((kind, surface, true_above)) = search.switch_at(id) else {
                continue;
            };
            let index = *known.entry(surface).or_insert(this.list.len());
            let is_steep = steep.contains(&surface) && !search.is_smooth(id);
            // Both sides of a root can draw a state onto it in a finite time, and hold it there.
            let may_hold =
                is_steep && matches!(field.nodes()[id].op(), Some(Op::Min | Op::Max | Op::Cbrt));
            let kind = if may_hold { Kind::Jump } else { kind };
            let switch = Switch {
                kind,
                is_steep,
                is_movable: search.is_movable(surface),
                closed_above: true_above == (field.nodes()[id].op() != Some(Op::Lt)),
                surface,
            };
            match this.list.get_mut(index) {
                None => this.list.push(switch),
                Some(same) if same.kind < kind => {
                    *same = Switch { is_steep: is_steep || same.is_steep, ..switch }
                }
                Some(same) => same.is_steep |= is_steep,
            }
            if kind == Kind::Jump {
                this.jumps.insert(id, (index, true_above));
            } else if !is_steep
                && matches!(field.nodes()[id].op(), Some(Op::Abs | Op::Min | Op::Max))
            {
                this.kinks.insert(id, (index, true_above));
            }
        }
        this
    }

    pub fn has_jumps(&self) -> bool {
        !self.jumps.is_empty()
    }

    pub fn has_kinks(&self) -> bool {
        !self.kinks.is_empty()
    }

    /// Copies every node of `field` in. A jump is locked if `cell` gives a node for its switch. A kink
    /// is locked above or below by the sign of its switch's entry in `sides`, and free if it has none.
    pub(super) fn copy_locked(
        &self,
        graph: &mut Graph,
        field: &Function,
        arguments: &[Id],
        sides: &[Id],
        cell: impl Fn(usize) -> Option<Id>,
    ) -> Vec<Id> {
        graph.copy_with(field, arguments, |graph, id, op, args| {
            if let Some(&(j, same_sign)) = self.kinks.get(&id) {
                let side = if same_sign { sides[j] } else { graph.neg(sides[j]) };
                return locked_kink(graph, op, args, side);
            }
            let jump = self.jumps.get(&id);
            let Some((cell, true_above)) = jump.and_then(|&(j, above)| Some((cell(j)?, above)))
            else {
                return graph.apply(op, args);
            };
            match op {
                Op::Floor | Op::Rint => cell,
                Op::Fmod => {
                    let zero = graph.constant(0.0);
                    let is_negative = graph.lt(cell, zero);
                    let quotient = graph.add(cell, is_negative);
                    let whole = graph.mul(quotient, args[1]);
                    graph.sub(args[0], whole)
                }
                _ => {
                    let truth = if true_above { cell } else { graph.apply(Op::Not, &[cell]) };
                    locked_jump(graph, op, args, truth)
                }
            }
        })
    }
}

/// `truth` is a comparison's value, or whether the first argument is to count as the larger. Beyond
/// its surface a branch is mirrored, so that a root of it still has a value.
fn locked_jump(graph: &mut Graph, op: Op, args: &[Id], truth: Id) -> Id {
    let [yes, no] = match op {
        Op::CopySign | Op::Cbrt => {
            let signed = if op == Op::Cbrt { graph.apply(op, args) } else { args[0] };
            let size = graph.abs(signed);
            [size, graph.neg(size)]
        }
        Op::Max | Op::Min => {
            // A constant bound keeps its value, and the other argument is mirrored in it.
            let is_swapped = graph.value(args[0]).is_some();
            let [free, bound] = if is_swapped { [args[1], args[0]] } else { [args[0], args[1]] };
            let twice = graph.add(bound, bound);
            let image = graph.sub(twice, free);
            let further = if op == Op::Max { Graph::larger } else { Graph::smaller };
            let mirrored = further(graph, image, free);
            if (op == Op::Max) != is_swapped { [mirrored, bound] } else { [bound, mirrored] }
        }
        _ => return truth,
    };
    graph.select(truth, yes, no)
}

/// `side` is positive where the first argument is to count as the larger.
fn locked_kink(graph: &mut Graph, op: Op, args: &[Id], side: Id) -> Id {
    let [above, below] = match op {
        Op::Abs => [args[0], graph.neg(args[0])],
        Op::Max => [args[0], args[1]],
        _ => [args[1], args[0]],
    };
    let (zero, free) = (graph.constant(0.0), graph.apply(op, args));
    let (is_above, is_below) = (graph.lt(zero, side), graph.lt(side, zero));
    let unless_above = graph.select(is_below, below, free);
    graph.select(is_above, above, unless_above)
}
