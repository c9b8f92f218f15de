//! The places where a right-hand side is not smooth, and that function with each locked to one side.

mod plateaus;
mod search;

pub(super) use plateaus::without_plateaus;

use crate::graph::map::Map;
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
    /// A search, its knots and its x. The whole numbers are at the knots, from 1 on.
    Table([Id; 3]),
}

impl Surface {
    /// The nodes that it is made of.
    fn nodes(self) -> impl Iterator<Item = Id> {
        let nodes = match self {
            Self::Difference(a, b) => [a, b],
            Self::Quotient(a, b) | Self::Table([_, a, b]) => [Some(a), Some(b)],
            Self::Floor(a) | Self::Rint(a) | Self::QuarterTurns(a) => [Some(a), None],
        };
        nodes.into_iter().flatten()
    }

    fn size(self, field: &Function) -> usize {
        match self {
            Self::Table([search, ..]) => field.size(search),
            _ => self.nodes().map(|id| field.size(id)).max().unwrap_or(1),
        }
    }
}

/// A switch's *cell* is the piece of g's range on which it is smooth: 0 below zero and 1 above it,
/// or else the whole number below g.
///
/// If g is an array, its elements make a *family* of switches that are alike.
#[derive(Clone, Copy)]
pub(crate) struct Switch {
    /// The number of its family's first switch, and how many that has.
    pub first: usize,
    pub size: usize,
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

    /// One for those of the family that are among the rising `numbers`, and else zero.
    pub(super) fn among(&self, graph: &mut Graph, numbers: &[usize]) -> Id {
        let family = self.first..self.first + self.size;
        let one = graph.constant(f64::from(numbers.iter().any(|j| family.contains(j))));
        let places = family.map(|j| numbers.binary_search(&j).is_ok().then_some(0));
        if graph.is_zero(one) { one } else { graph.pick(one, Map::of(places, 1)) }
    }

    /// The family's g, given a copy of each node. That of a table runs straight on beyond a locked
    /// cell, so that a step finds the knot at once. So there is a second g, which tells the cell.
    pub(super) fn values(&self, graph: &mut Graph, copies: &[Id]) -> (Id, Id) {
        let g = match self.surface {
            Surface::Table(nodes) => {
                let [locked, knots, x] = nodes.map(|id| copies[id]);
                let smoothness = graph.constant(0.0);
                let free = graph.apply(Op::Search, &[knots, x, smoothness]);
                let [straight, true_place] =
                    [locked, free].map(|k| place_among(graph, knots, x, k));
                let (one, beyond) = (graph.constant(1.0), graph.sub(straight, free));
                let tests = [graph.le(free, straight), graph.le(beyond, one)];
                let is_right = graph.and(tests[0], tests[1]);
                return (straight, graph.select(is_right, straight, true_place));
            }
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
        };
        (g, g)
    }
}

/// `cell` plus the share of that cell which x has passed. The outer cells have no end, so there it
/// only approaches 0, or one more than the number of knots.
fn place_among(graph: &mut Graph, knots: Id, x: Id, cell: Id) -> Id {
    let [zero, one, count] = [0, 1, graph.size(knots)].map(|n| graph.constant(n as f64));
    let (last, inner) = (graph.sub(count, one), graph.larger(cell, one));
    let inner = graph.smaller(inner, last);
    let before = graph.sub(inner, one);
    let [low, high] = [before, inner].map(|index| graph.apply(Op::Take, &[knots, index]));
    let (passed, width) = (graph.sub(x, low), graph.sub(high, low));
    let share = graph.div(passed, width);
    let (is_first, is_last) = (graph.lt(cell, one), graph.le(count, cell));
    let over = graph.sub(share, one);
    let (under, over) = (graph.smaller(share, zero), graph.larger(over, zero));
    let over = graph.select(is_last, over, zero);
    let excess = graph.select(is_first, under, over);
    let (within, distance) = (graph.sub(share, excess), graph.abs(excess));
    let damping = graph.add(one, distance);
    let (damped, straight) = (graph.div(excess, damping), graph.add(inner, within));
    graph.add(straight, damped)
}

/// How a family of switches is locked.
#[derive(Clone, Copy)]
pub(super) struct Lock {
    /// For jumps: the cells, and for which switches they hold.
    pub cell: Id,
    pub holds: Id,
    /// For kinks: a g on the side that counts, or zero to leave them free.
    pub side: Id,
}

#[derive(Default)]
pub(crate) struct Switches {
    pub list: Vec<Switch>,
    pub families: Vec<Switch>,
    /// For each node that jumps: its family, and for a comparison whether it is true above.
    jumps: FxHashMap<Id, (usize, bool)>,
    /// For each `abs`, `min`, `max` and search: its family, and whether its first argument is larger
    /// above.
    kinks: FxHashMap<Id, (usize, bool)>,
}

impl Switches {
    /// The inputs of `field` start with the states and the parameters. They end with the fraction
    /// of the interval at which the inputs are held, and that at which the time is read.
    pub(super) fn of(field: &Function, n_states: usize, n_params: usize) -> Self {
        let search = Search::new(field, n_states, n_params);
        let (mut this, mut known) = (Self::default(), FxHashMap::default());
        let live = search.live(&field.outputs()[..field.outputs().len() - 1]);
        let steep = search.under_roots();
        for id in (0..live.len()).filter(|&id| live[id]) {
            let Some((kind, surface, true_above)) = search.switch_at(id) else {
                continue;
            };
            let index = *known.entry(surface).or_insert(this.families.len());
            let is_steep = steep.contains(&surface) && !search.is_smooth(id);
            // Both sides of a root can draw a state onto it in a finite time, and hold it there.
            let may_hold =
                is_steep && matches!(field.nodes()[id].op(), Some(Op::Min | Op::Max | Op::Cbrt));
            let kind = if may_hold { Kind::Jump } else { kind };
            let switch = Switch {
                first: 0,
                size: surface.size(field),
                kind,
                is_steep,
                is_movable: search.is_movable(surface),
                closed_above: true_above == (field.nodes()[id].op() != Some(Op::Lt)),
                surface,
            };
            match this.families.get_mut(index) {
                None => this.families.push(switch),
                Some(same) if same.kind < kind => {
                    *same = Switch { is_steep: is_steep || same.is_steep, ..switch }
                }
                Some(same) => same.is_steep |= is_steep,
            }
            if kind == Kind::Jump {
                this.jumps.insert(id, (index, true_above));
            } else if !is_steep
                && matches!(field.nodes()[id].op(), Some(Op::Abs | Op::Min | Op::Max | Op::Search))
            {
                this.kinks.insert(id, (index, true_above));
            }
        }
        for family in &mut this.families {
            family.first = this.list.len();
            this.list.resize(family.first + family.size, *family);
        }
        this
    }

    pub(super) fn sizes(&self) -> Vec<usize> {
        self.families.iter().map(|family| family.size).collect()
    }

    pub fn has_jumps(&self) -> bool {
        !self.jumps.is_empty()
    }

    pub fn has_kinks(&self) -> bool {
        !self.kinks.is_empty()
    }

    /// Copies every node of `field` in, with a lock for each family.
    pub(super) fn copy_locked(
        &self,
        graph: &mut Graph,
        field: &Function,
        arguments: &[Id],
        locks: &[Lock],
    ) -> Vec<Id> {
        graph.copy_with(field, arguments, |graph, id, op, args| {
            if let Some(&(j, same_sign)) = self.kinks.get(&id) {
                let side = graph.negate_if(!same_sign, locks[j].side);
                return locked_kink(graph, op, args, side);
            }
            let Some(&(j, true_above)) = self.jumps.get(&id) else {
                return graph.apply(op, args);
            };
            let Lock { cell, holds, .. } = locks[j];
            let locked = match op {
                Op::Floor | Op::Rint | Op::Search => cell,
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
            };
            let free = graph.apply(op, args);
            graph.select(holds, locked, free)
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

/// `side` is positive where the first argument is to count as the larger. Of a table it is g.
fn locked_kink(graph: &mut Graph, op: Op, args: &[Id], side: Id) -> Id {
    let [above, below] = match op {
        Op::Search => [graph.apply(Op::Floor, &[side]), graph.apply(op, args)],
        Op::Abs => [args[0], graph.neg(args[0])],
        Op::Max => [args[0], args[1]],
        _ => [args[1], args[0]],
    };
    let (zero, free) = (graph.constant(0.0), graph.apply(op, args));
    let (is_above, is_below) = (graph.lt(zero, side), graph.lt(side, zero));
    let unless_above = graph.select(is_below, below, free);
    graph.select(is_above, above, unless_above)
}
