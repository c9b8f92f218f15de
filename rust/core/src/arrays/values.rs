//! What a plan has to compute, once its rearrangements have become views.

use super::view::{Key, View};
use crate::graph::data::{Data, Form, Numbers, OVERRUN, Product};
use crate::graph::map::{Map, Run};
use crate::graph::{Id, Node, Op};
use crate::tape::plan::{Plan, Source};
use rustc_hash::FxHashMap;
use std::sync::Arc;

/// A join of more stretches is copied together first, so that no view grows without bound.
const MOST_STRETCHES: usize = 1 << 12;
/// An array of at most so many elements is written out, and gets no loop.
const SHORT: usize = 64;
/// A product runs along a matrix's rows unless they are shorter than this, and than its columns.
const SHORT_ROW: usize = 32;

pub(super) enum Work {
    Port(Id),
    Number(f64),
    Numbers(Arc<Numbers>),
    /// Done in a loop, with others of its size.
    Element(Op),
    Copy,
    /// A long array with a few elements before and after it, which go into the spare room around it.
    /// Its arguments are those three.
    Framed,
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

impl Value {
    pub fn is_written_out(&self) -> bool {
        match self.work {
            Work::Element(_) => self.len <= SHORT,
            Work::Routine(Op::Collect, _) => self.len.max(self.args[0].len()) <= SHORT,
            _ => false,
        }
    }

    pub fn is_table(&self, position: usize) -> bool {
        matches!(self.work, Work::Element(op) if op.looks_up() && position == 0)
    }

    /// The array within a frame.
    pub fn core(&self) -> Option<Key> {
        matches!(self.work, Work::Framed).then(|| self.args[1].0[0].0)
    }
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
    /// What is before and after each array that has been framed.
    margins: FxHashMap<Key, [View; 2]>,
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

    /// Makes one stretch of a view that is a computed array and a few more elements, if no other view
    /// has that array's margins. So its loop is one piece, whose stores are aligned.
    fn framed(&mut self, view: &View) -> Option<View> {
        let (place, &(core, run)) =
            view.0.iter().enumerate().max_by_key(|(_, (_, run))| run.len)?;
        let (start, value) = (run.start.filter(|_| !run.repeats)?, &self.list[core]);
        let sides = [&view.0[..place], &view.0[place + 1..]].map(|side| View(side.to_vec()));
        let is_at_end = [start == 0, start + run.len == value.len];
        let taken = self.margins.get(&core);
        let fits = |side: usize| {
            let is_free = taken.is_none_or(|t| t[side].0.is_empty() || t[side] == sides[side]);
            sides[side].0.is_empty() || is_at_end[side] && is_free && sides[side].len() <= OVERRUN
        };
        let is_computed = matches!(value.work, Work::Element(_) | Work::Routine(..) | Work::Copy);
        let is_alike = value.varying == self.is_varying(view);
        if view.0.len() == 1 || run.len <= SHORT || !(is_computed && is_alike && fits(0) && fits(1))
        {
            return None;
        }
        let (whole, taken) = (View::whole(core, value.len), self.margins.entry(core).or_default());
        (0..2).filter(|&side| !sides[side].0.is_empty()).for_each(|i| taken[i] = sides[i].clone());
        let ([before, after], len) = (sides, view.len() - run.len + whole.len());
        let frame = self.add(self.computed(Work::Framed, vec![before, whole, after], len));
        Some(frame.picked(&Map::new([Run::along(start, view.len())], len)))
    }

    /// As an argument of an operation of `len` elements.
    fn argument(&mut self, id: Id, len: usize) -> View {
        if len <= SHORT {
            return self.views[id].clone();
        }
        if let Some(framed) = self.framed(&self.views[id].clone()) {
            self.views[id] = framed;
        }
        self.for_loop(id)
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
                    if len > SHORT { self.for_loop(source) } else { self.views[source].clone() };
                return source.picked(&graph.map_of(map));
            }
            Node::Apply(Op::Join, [head, tail, _]) => {
                let is_short =
                    |_: &Self, view: &View| (view.0.len() <= MOST_STRETCHES).then(|| view.clone());
                return self.settled(head, is_short).joined(&self.settled(tail, is_short));
            }
            Node::Apply(op, [table, x, _]) if op.looks_up() => {
                (Work::Element(op), vec![self.contiguous(table), self.argument(x, len)])
            }
            Node::Apply(op, args) if op.is_elementwise() => (
                Work::Element(op),
                args[..op.arity()].iter().map(|&a| self.argument(a, len)).collect(),
            ),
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
        let (args, mut data) = match op {
            Op::Collect => (vec![a], graph.data_of(b).cloned()),
            Op::Solve | Op::SolveTransposed => {
                (vec![c, b], Some(Data::Factorisation(graph.factorisation_of(c))))
            }
            _ => (vec![a, b], graph.data_of(c).cloned()),
        };
        let is_short = op == Op::Collect && graph.size(a).max(graph.size(id)) <= SHORT;
        let arg = |arg: Id| if is_short { self.views[arg].clone() } else { self.contiguous(arg) };
        let mut args = Vec::from_iter(args.into_iter().map(arg));
        if let Some(Data::Product(shape)) = &mut data {
            self.lengthen_rows(shape, &mut args[1]);
        }
        self.computed(Work::Routine(op, data), args, graph.size(id))
    }

    /// Transposes a fixed second factor, once, if its rows are short.
    fn lengthen_rows(&mut self, shape: &mut Product, factor: &mut View) {
        let (form, [height, width]) = match shape.form {
            Form::Plain => (Form::RightTransposed, [shape.inner, shape.columns]),
            Form::RightTransposed => (Form::Plain, [shape.columns, shape.inner]),
            Form::LeftTransposed => return,
        };
        if width < SHORT_ROW.min(height) && factor.keys().all(|key| !self.list[key].moving) {
            let places = (0..width).flat_map(|j| (0..height).map(move |i| i * width + j));
            (*factor, shape.form) =
                (self.copied(factor.picked(&Map::of(places, factor.len()))), form);
        }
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
