//! What a plan has to compute, once its rearrangements have become views.

use super::view::{Key, View};
use crate::graph::data::{Data, Numbers};
use crate::graph::{Id, Node, Op};
use crate::tape::plan::{Plan, Source};
use std::sync::Arc;

/// A join of more stretches is copied together first, so that no view grows without bound.
const MOST_STRETCHES: usize = 1 << 12;

pub(super) enum Work {
    Port(Id),
    Number(f64),
    Numbers(Arc<Numbers>),
    /// Done in a loop, with others of its size.
    Element(Op),
    Copy,
    /// A sum, a product or a linear system, on contiguous arguments.
    Routine(Op, Option<Data>),
}

pub(super) struct Value {
    pub work: Work,
    pub args: Vec<View>,
    pub len: usize,
    /// Whether each lane has a value of its own.
    pub varying: bool,
    /// Whether it changes from turn to turn.
    pub moving: bool,
}

/// Terms that a routine adds straight to a carried port, which may be far larger than they are.
pub(super) struct Accumulation {
    pub port: Key,
    pub term: Value,
}

#[derive(Default)]
pub(super) struct Values {
    pub list: Vec<Value>,
    /// By node.
    views: Vec<View>,
    /// Each carried port and its next value, which reads no such port.
    pub updates: Vec<(Key, View)>,
    pub accumulations: Vec<Accumulation>,
}

impl Values {
    pub fn of(plan: &Plan) -> Self {
        let (graph, is_port) = (&plan.graph, |id: Id| plan.ports.contains_key(&id));
        let mut this = Self { views: vec![View::default(); graph.len()], ..Self::default() };
        for (&id, port) in &plan.ports {
            let (len, moving) = (graph.size(id), port.source != Source::Fixed);
            let (work, args) = (Work::Port(id), Vec::new());
            this.views[id] = this.add(Value { work, args, len, varying: port.varying, moving });
        }
        let roots = plan.turn_outputs().chain(plan.results.iter().copied());
        let needed = graph.needed(roots, is_port);
        for id in (0..graph.len()).filter(|&id| needed[id] && !is_port(id)) {
            this.views[id] = this.translate(plan, id);
        }
        let uses = turn_uses(plan);
        for &(port, next) in plan.updates.iter().filter(|(port, next)| port != next) {
            let key = this.views[port].0[0].0;
            if let Some(terms) = added_terms(plan, &uses, port, next) {
                let terms = Vec::from_iter(terms.into_iter().map(|id| this.routine(plan, id)));
                this.accumulations
                    .extend(terms.into_iter().map(|term| Accumulation { port: key, term }));
                continue;
            }
            let is_carried = |key: Key| match this.list[key].work {
                Work::Port(id) => plan.ports[&id].source == Source::Carried,
                _ => false,
            };
            let view = this.views[next].clone();
            let view = if view.keys().any(is_carried) { this.copied(view) } else { view };
            this.updates.push((key, view));
        }
        this
    }

    pub fn view(&self, id: Id) -> &View {
        &self.views[id]
    }

    fn is_varying(&self, view: &View) -> bool {
        view.keys().any(|key| self.list[key].varying)
    }

    fn add(&mut self, value: Value) -> View {
        let view = View::whole(self.list.len(), value.len);
        self.list.push(value);
        view
    }

    fn computed(&self, work: Work, args: Vec<View>, len: usize) -> Value {
        let read = || args.iter().flat_map(View::keys).map(|key| &self.list[key]);
        let (varying, moving) = (read().any(|v| v.varying), read().any(|v| v.moving));
        Value { work, args, len, varying, moving }
    }

    fn copied(&mut self, view: View) -> View {
        let len = view.len();
        self.add(self.computed(Work::Copy, vec![view], len))
    }

    /// The node's view if `fit` takes it. Otherwise the node is copied, for later readers too.
    fn settled(&mut self, id: Id, fit: impl Fn(&Self, &View) -> Option<View>) -> View {
        fit(self, &self.views[id]).unwrap_or_else(|| {
            self.views[id] = self.copied(self.views[id].clone());
            self.views[id].clone()
        })
    }

    fn contiguous(&mut self, id: Id) -> View {
        self.settled(id, |_, view| view.contiguous().map(|_| view.clone()))
    }

    fn for_loop(&mut self, id: Id) -> View {
        self.settled(id, |this, view| {
            let varying = this.is_varying(view);
            view.for_loop().filter(|_| view.keys().all(|key| this.list[key].varying == varying))
        })
    }

    fn translate(&mut self, plan: &Plan, id: Id) -> View {
        let (graph, len) = (&plan.graph, plan.graph.size(id));
        let (work, args) = match graph.node(id) {
            Node::Const(bits) => (Work::Number(f64::from_bits(bits)), Vec::new()),
            Node::Data(_) => match graph.numbers_of(id) {
                Some(numbers) => (Work::Numbers(numbers.clone()), Vec::new()),
                None => return View::default(),
            },
            Node::Input(_) => unreachable!("every input of a plan is a port"),
            Node::Apply(Op::Pick, [source, map, _]) => {
                let source =
                    if len > 1 { self.for_loop(source) } else { self.views[source].clone() };
                return source.picked(&graph.map_of(map));
            }
            Node::Apply(Op::Join, [head, tail, _]) => {
                let is_short =
                    |_: &Self, view: &View| (view.0.len() <= MOST_STRETCHES).then(|| view.clone());
                return self.settled(head, is_short).joined(&self.settled(tail, is_short));
            }
            Node::Apply(op, [table, x, _]) if op.looks_up() => {
                (Work::Element(op), vec![self.contiguous(table), self.for_loop(x)])
            }
            Node::Apply(op, args) if op.is_elementwise() => {
                (Work::Element(op), args[..op.arity()].iter().map(|&a| self.for_loop(a)).collect())
            }
            Node::Apply(..) => {
                let routine = self.routine(plan, id);
                return self.add(routine);
            }
        };
        self.add(self.computed(work, args, len))
    }

    fn routine(&mut self, plan: &Plan, id: Id) -> Value {
        let (graph, Node::Apply(op, [a, b, c])) = (&plan.graph, plan.graph.node(id)) else {
            unreachable!("{id} is no operation");
        };
        let (args, data) = match op {
            Op::Collect => (vec![a], graph.data_of(b).cloned()),
            Op::Solve | Op::SolveTransposed => {
                (vec![c, b], Some(Data::Factorisation(graph.factorisation_of(c))))
            }
            _ => (vec![a, b], graph.data_of(c).cloned()),
        };
        let args = args.into_iter().map(|arg| self.contiguous(arg)).collect();
        self.computed(Work::Routine(op, data), args, graph.size(id))
    }
}

/// How often a turn uses each node.
fn turn_uses(plan: &Plan) -> Vec<usize> {
    let (graph, is_port) = (&plan.graph, |id: Id| plan.ports.contains_key(&id));
    let (needed, mut uses) = (graph.needed(plan.turn_outputs(), is_port), vec![0; graph.len()]);
    plan.turn_outputs().for_each(|id| uses[id] += 1);
    for id in (0..graph.len()).filter(|&id| needed[id] && !is_port(id)) {
        graph.node(id).args().iter().for_each(|&arg| uses[arg] += 1);
    }
    uses
}

/// The products and `Put`s in their order, if `next` is only the `port` plus those.
fn added_terms(plan: &Plan, uses: &[usize], port: Id, mut next: Id) -> Option<Vec<Id>> {
    let (graph, mut terms) = (&plan.graph, Vec::new());
    while next != port {
        let [term, rest, _] = graph.matches(next, Op::Add).filter(|_| uses[next] == 1)?;
        matches!(graph.node(term).op(), Some(Op::Product | Op::Put)).then_some(())?;
        terms.insert(0, term);
        next = rest;
    }
    (uses[port] == 1 && terms.iter().all(|&id| graph.size(id) == graph.size(port))).then_some(terms)
}
