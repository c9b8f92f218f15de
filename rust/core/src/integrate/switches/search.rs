//! Reads from a right-hand side's graph which of its nodes switch, and on what surface.

use super::{Kind, Surface};
use crate::graph::{Function, Id, Node, Op};
use rustc_hash::FxHashSet;

/// What a node varies with between two switches.
const STATE: u8 = 1;
const HOLD: u8 = 2;
const TIME: u8 = 4;
const MOVING: u8 = STATE | HOLD | TIME;
const PARAMETER: u8 = 8;

pub(super) struct Search<'a> {
    nodes: &'a [Node],
    varies: Vec<u8>,
    /// Whether a node feeds, through sums and factors, a function of time that could sharpen it.
    is_sharpened: Vec<bool>,
    /// Whether a jump or a kink depends on it.
    is_watched: Vec<bool>,
    /// Whether it is a factor of an exponential's argument.
    is_in_exponent: Vec<bool>,
}

impl<'a> Search<'a> {
    pub fn new(field: &'a Function, n_states: usize, n_params: usize) -> Self {
        let (nodes, mut varies) = (field.nodes(), Vec::<u8>::new());
        for node in nodes {
            varies.push(match *node {
                Node::Input(i) if i < n_states => STATE,
                Node::Input(i) if i < n_states + n_params => PARAMETER,
                Node::Input(i) if i + 2 == field.n_inputs() => HOLD,
                Node::Input(i) if i + 1 == field.n_inputs() => TIME,
                Node::Apply(op, _) if op.is_stepwise() => 0,
                Node::Apply(Op::Select, [_, yes, no]) => varies[yes] | varies[no],
                Node::Apply(Op::CopySign | Op::Take, [first, ..]) => varies[first],
                _ => node.args().iter().fold(0, |all, &arg| all | varies[arg]),
            });
        }
        let [is_sharpened, is_watched, is_in_exponent] = [(); 3].map(|()| vec![false; nodes.len()]);
        let mut this = Self { nodes, varies, is_sharpened, is_watched, is_in_exponent };
        for (id, node) in nodes.iter().enumerate().rev() {
            let is_product = matches!(node.op(), Some(Op::Neg | Op::Mul | Op::Div | Op::Pick));
            if node.op() == Some(Op::Exp) || is_product && this.is_in_exponent[id] {
                node.args().iter().for_each(|&arg| this.is_in_exponent[arg] = true);
            }
            let switches = this.switch_at(id).is_some_and(|(kind, ..)| kind != Kind::Landmark);
            if switches || this.is_watched[id] {
                node.args().iter().for_each(|&arg| this.is_watched[arg] = true);
            }
            let sharpens = match *node {
                Node::Apply(Op::Mul, [a, b, _]) if a == b => true,
                Node::Apply(Op::Neg | Op::Add | Op::Sub | Op::Mul | Op::Fma | Op::Select, _) => {
                    false
                }
                Node::Apply(op, _) if op.rearranges() || op == Op::Product => false,
                Node::Apply(Op::Div, [_, divisor, _]) => this.varies[divisor] & TIME != 0,
                _ => true,
            };
            let of_time = node.args().iter().all(|&arg| this.varies[arg] & (STATE | HOLD) == 0);
            if of_time && (sharpens || this.is_sharpened[id]) {
                node.args().iter().for_each(|&arg| this.is_sharpened[arg] = true);
            }
        }
        this
    }

    /// Whether its place depends on a state or a parameter.
    pub fn is_movable(&self, surface: Surface) -> bool {
        self.varies_on(surface) & (STATE | PARAMETER) != 0
    }

    fn varies_on(&self, surface: Surface) -> u8 {
        surface.nodes().fold(0, |all, id| all | self.varies[id])
    }

    /// One form for all ways to write `high - low`, and whether it has the same sign.
    fn difference(&self, high: Id, low: Option<Id>) -> (Surface, bool) {
        let unless_zero = |id: &Id| !matches!(self.nodes[*id], Node::Const(bits) if bits << 1 == 0);
        let (mut pair, mut same) = ([Some(high), low].map(|id| id.filter(unless_zero)), true);
        loop {
            (pair, same) = match pair {
                [a, b] if a < b => ([b, a], !same),
                [Some(a), None] => match self.nodes[a] {
                    Node::Apply(Op::Neg, [a, ..]) => ([Some(a), None], !same),
                    Node::Apply(Op::Sub, [a, b, _]) => ([Some(a), Some(b)], same),
                    _ => break,
                },
                _ => break,
            };
        }
        (Surface::Difference(pair[0], pair[1]), same)
    }

    /// The switch that a node has, and for a comparison whether it is true above the surface.
    pub fn switch_at(&self, id: Id) -> Option<(Kind, Surface, bool)> {
        let Node::Apply(op, [a, b, c]) = self.nodes[id] else {
            return None;
        };
        let (kind, (surface, true_above)) = match op {
            Op::Lt | Op::Le => (Kind::Jump, self.difference(b, Some(a))),
            Op::CopySign => (Kind::Jump, self.difference(b, None)),
            Op::Floor => (Kind::Jump, (Surface::Floor(a), true)),
            Op::Rint => (Kind::Jump, (Surface::Rint(a), true)),
            Op::Fmod => (Kind::Jump, (Surface::Quotient(a, b), true)),
            Op::Search => {
                let kind = match self.nodes[c] {
                    Node::Const(bits) if f64::from_bits(bits) > 1.0 => Kind::Landmark,
                    Node::Const(bits) if f64::from_bits(bits) > 0.0 => Kind::Kink,
                    _ => Kind::Jump,
                };
                (kind, (Surface::Table([id, a, b]), true))
            }
            Op::Abs | Op::Atan2 | Op::Cbrt => (Kind::Kink, self.difference(a, None)),
            Op::Min | Op::Max => (Kind::Kink, self.difference(a, Some(b))),
            // A smooth pulse has its middle or its edges where one of these arguments is zero.
            Op::Mul if a == b => (Kind::Landmark, self.difference(a, None)),
            Op::Pow | Op::Exp | Op::Expm1 | Op::Tanh | Op::Cosh | Op::Atan | Op::Erf | Op::Erfc => {
                (Kind::Landmark, self.difference(a, None))
            }
            // A locked step does not feel a guard that swings, and could pass whole periods of it.
            Op::Sin | Op::Cos if self.is_watched[id] && self.varies[a] & MOVING != 0 => {
                return Some((Kind::Landmark, Surface::QuarterTurns(a), true));
            }
            Op::Sin | Op::Cos if self.is_sharpened[id] => {
                (Kind::Landmark, (Surface::QuarterTurns(a), true))
            }
            _ => return None,
        };
        let kind = match (kind, self.varies_on(surface) & MOVING) {
            (_, 0) => return None,
            (Kind::Jump, _) => Kind::Jump,
            (_, TIME) => Kind::Landmark,
            (Kind::Kink, _) => Kind::Kink,
            // Of a state, only a Gaussian counts. Other squares and steps are everywhere.
            (Kind::Landmark, _) if op == Op::Mul && self.is_in_exponent[id] => Kind::Landmark,
            (Kind::Landmark, _) => return None,
        };
        Some((kind, surface, true_above))
    }

    /// Whether a switch is only the middle of a pulse.
    pub fn is_smooth(&self, id: Id) -> bool {
        use Op::*;
        !matches!(self.nodes[id].op(), Some(Lt | Le | CopySign | Abs | Min | Max | Cbrt | Pow))
    }

    /// The surfaces on which the argument of a root might reach the end of its domain.
    pub fn under_roots(&self) -> FxHashSet<Surface> {
        let (mut is_under, mut surfaces) = (vec![false; self.nodes.len()], FxHashSet::default());
        for (id, node) in self.nodes.iter().enumerate().rev() {
            let is_root = match *node {
                Node::Apply(Op::Pow, [_, power, _]) => match self.nodes[power] {
                    Node::Const(bits) => (0.0..2.0).contains(&f64::from_bits(bits)),
                    _ => true,
                },
                _ => matches!(node.op(), Some(Op::Sqrt | Op::Cbrt | Op::Asin | Op::Acos)),
            };
            if is_under[id] {
                surfaces.insert(self.difference(id, None).0);
                if let Node::Apply(Op::Min | Op::Max, [a, b, _]) = *node {
                    surfaces.insert(self.difference(a, Some(b)).0);
                }
            }
            if is_root || is_under[id] {
                node.args().iter().for_each(|&arg| is_under[arg] = true);
            }
        }
        surfaces
    }

    /// The nodes that matter off the surfaces. `sign` has a third branch for zero, which does not.
    pub fn live(&self, outputs: &[Id]) -> Vec<bool> {
        let comparison = |id: Id| {
            let is_comparison = matches!(self.nodes[id].op(), Some(Op::Lt | Op::Le));
            self.switch_at(id).filter(|_| is_comparison).map(|(_, surface, above)| (surface, above))
        };
        let mut live = vec![false; self.nodes.len()];
        outputs.iter().for_each(|&id| live[id] = true);
        for id in (0..live.len()).rev() {
            match self.nodes[id] {
                _ if !live[id] => {}
                Node::Apply(Op::Select, [outer, yes, no]) => {
                    live[outer] = true;
                    for (mut arm, truth) in [(yes, true), (no, false)] {
                        if let Node::Apply(Op::Select, [inner, yes, no]) = self.nodes[arm]
                            && let (Some(a), Some(b)) = (comparison(outer), comparison(inner))
                            && a.0 == b.0
                        {
                            live[inner] = true;
                            arm = if (a.1 == b.1) == truth { yes } else { no };
                        }
                        live[arm] = true;
                    }
                }
                node => node.args().iter().for_each(|&arg| live[arg] = true),
            }
        }
        live
    }
}
