//! Finds the matrix products and layers in a scalar plan, and puts their rows in lanes.
//!
//! This is superword-level parallelism (Larsen and Amarasinghe, 2000): nodes that apply the same
//! operations to alike arguments form a pack, and packs spread along their arguments and users. It
//! works on the finished derivative, so it serves any network or linear map however the user wrote
//! it, and it changes no result: each lane does just what its node did.

use super::plan::{Plan, Port, Source, Store};
use crate::graph::{Id, Node, Op};
use rustc_hash::{FxBuildHasher, FxHashMap};
use std::collections::VecDeque;
use std::hash::BuildHasher;

/// Smaller loops are bound by latency, which moving values between lanes only adds to.
const MIN_NODES: usize = 200;
/// Fewer nodes than this are not worth a pack, unless they fill it.
const MIN_PACK: usize = 3;

/// The packed plan, if packing pays. `private` tells which carried ports only the plan touches.
pub(crate) fn pack(plan: &Plan, width: usize, private: impl Fn(Id) -> bool) -> Option<Plan> {
    let before = plan.turn_work();
    if before < MIN_NODES {
        return None;
    }
    let mut search = Search::new(plan, width, private);
    search.seed_from_loads();
    search.seed_from_classes();
    let packed = Rewriter::rewrite(&search);
    // It must save half of the operations. Two lanes can save no more, so there a quarter will do.
    let saved = before / if width > 2 { 2 } else { 4 };
    (packed.turn_work() <= before - saved).then_some(packed)
}

struct Search<'a> {
    plan: &'a Plan,
    width: usize,
    /// The nodes that each turn computes or reads, by height.
    order: Vec<Id>,
    /// Equal for nodes of the same shape, which therefore cannot depend on each other.
    /// Zero for nodes that cannot be packed.
    class: Vec<u64>,
    moving: Vec<bool>,
    users: Vec<Vec<Id>>,
    packs: Vec<Vec<Id>>,
    /// For each node, its pack and lane.
    place: Vec<Option<(usize, usize)>>,
    unexplored: VecDeque<usize>,
}

impl<'a> Search<'a> {
    fn new(plan: &'a Plan, width: usize, private: impl Fn(Id) -> bool) -> Self {
        let (graph, moving) = (&plan.graph, plan.moving());
        let needed = graph.needed(plan.turn_outputs(), |id| plan.ports.contains_key(&id));
        let (mut shape, mut class) = (vec![0; graph.len()], vec![0; graph.len()]);
        let (mut height, mut users) = (vec![0; graph.len()], vec![Vec::new(); graph.len()]);
        for id in (0..graph.len()).filter(|&id| moving[id]) {
            let (node, source) = (graph.node(id), plan.ports.get(&id).map(|port| port.source));
            let op = if let Node::Apply(op, _) = node { Some(op) } else { None };
            let args = node.args().iter().map(|&arg| shape[arg]);
            shape[id] = args.fold(FxBuildHasher.hash_one((op, source.is_some())), mix) | 1;
            match source {
                Some(Source::Carried) if !private(id) => {}
                Some(source) => {
                    class[id] = mix(shape[id], u64::from(source == Source::Carried)) | 1
                }
                None if needed[id] => {
                    for &arg in node.args() {
                        height[id] = height[id].max(height[arg] + 1);
                        users[arg].push(id);
                    }
                    // With the height in it, not even a collision can pack a node with its
                    // ancestor. Lanes cannot each have a table of their own.
                    let may_pack = !op.is_some_and(Op::looks_up);
                    class[id] = u64::from(may_pack) * ((shape[id] << 32) | (height[id] as u64));
                }
                None => {}
            }
        }
        let mut order: Vec<Id> = (0..graph.len()).filter(|&id| needed[id] && moving[id]).collect();
        order.sort_by_key(|&id| height[id]);
        let place = vec![None; graph.len()];
        Self {
            plan,
            width,
            order,
            class,
            moving,
            users,
            packs: Vec::new(),
            place,
            unexplored: VecDeque::new(),
        }
    }

    fn source(&self, id: Id) -> Option<Source> {
        self.plan.ports.get(&id).map(|port| port.source)
    }

    /// Makes a pack of `nodes` if they are distinct, alike and in no pack yet.
    fn try_pack(&mut self, nodes: &[Id]) -> bool {
        let first = nodes[0];
        let fits = |(lane, &id): (usize, &Id)| {
            let same_kind = match (self.source(first), self.source(id)) {
                (Some(Source::Load { stream, offset }), source) => {
                    nodes.len() == self.width
                        && source == Some(Source::Load { stream, offset: offset + lane })
                }
                (None, None) => self.plan.graph.node(id).op() == self.plan.graph.node(first).op(),
                (a, b) => a == b,
            };
            same_kind
                && self.class[id] == self.class[first]
                && self.place[id].is_none()
                && !nodes[..lane].contains(&id)
        };
        if nodes.len() < MIN_PACK.min(self.width)
            || self.class[first] == 0
            || !nodes.iter().enumerate().all(fits)
        {
            return false;
        }
        for (lane, &id) in nodes.iter().enumerate() {
            self.place[id] = Some((self.packs.len(), lane));
        }
        self.unexplored.push_back(self.packs.len());
        self.packs.push(nodes.to_vec());
        true
    }

    /// Neighbouring loads fix the order of the lanes, so they come first.
    fn seed_from_loads(&mut self) {
        let loads = self.order.iter().filter_map(|&id| match self.source(id) {
            Some(Source::Load { stream, offset }) => Some((stream, offset, id)),
            _ => None,
        });
        let mut loads: Vec<_> = loads.collect();
        loads.sort_unstable();
        let loads: Vec<Id> = loads.into_iter().map(|(_, _, id)| id).collect();
        for run in loads.windows(self.width) {
            self.try_pack(run);
        }
        self.spread();
    }

    /// Then the last nodes that are alike: the ends of a product's rows.
    fn seed_from_classes(&mut self) {
        let mut classes: FxHashMap<u64, Vec<Id>> = FxHashMap::default();
        self.order.iter().for_each(|&id| classes.entry(self.class[id]).or_default().push(id));
        for id in self.order.clone().into_iter().rev() {
            let mut members = classes.remove(&self.class[id]).unwrap_or_default();
            members.retain(|&id| self.place[id].is_none() && self.source(id).is_none());
            if members.len() >= self.width.min(6) {
                members.chunks(self.width).for_each(|nodes| _ = self.try_pack(nodes));
                self.spread();
            }
        }
    }

    fn args(&self, id: Id) -> Vec<Id> {
        if self.source(id).is_some() {
            Vec::new()
        } else {
            self.plan.graph.node(id).args().to_vec()
        }
    }

    fn spread(&mut self) {
        while let Some(pack) = self.unexplored.pop_front() {
            let nodes = self.packs[pack].clone();
            for position in 0..self.args(nodes[0]).len() {
                self.try_pack(&Vec::from_iter(nodes.iter().map(|&id| self.args(id)[position])));
            }
            self.pack_users(&nodes);
        }
    }

    /// Packs users that take the lanes of `nodes` in the same place.
    fn pack_users(&mut self, nodes: &[Id]) {
        // Users that also share their other arguments match first: an outer product has many that
        // are alike, and only one row of them shares a factor.
        for shared in [true, false] {
            let mut matches: FxHashMap<_, Vec<Id>> = FxHashMap::default();
            let mut keys = Vec::new();
            for (lane, &node) in nodes.iter().enumerate() {
                for &user in self.users[node].iter().filter(|&&user| self.place[user].is_none()) {
                    let describe = |arg: Id| match self.source(arg) {
                        _ if arg == node => 1,
                        Some(Source::Carried) if self.class[arg] != 0 => 0,
                        _ if shared && self.moving[arg] => arg + 2,
                        _ => 0,
                    };
                    let key = (
                        self.class[user],
                        Vec::from_iter(self.args(user).into_iter().map(describe)),
                    );
                    let found = matches.entry(key.clone()).or_default();
                    if found.len() == lane {
                        found.push(user);
                        keys.extend((lane + 1 == nodes.len()).then_some(key));
                    }
                }
            }
            keys.iter().for_each(|key| _ = self.try_pack(&matches[key]));
        }
    }
}

fn mix(hash: u64, part: u64) -> u64 {
    FxBuildHasher.hash_one((hash.rotate_left(29), part))
}

/// Adds the vector nodes to a copy of the plan, whose ports keep their numbers.
struct Rewriter<'a> {
    search: &'a Search<'a>,
    plan: Plan,
    scalars: Vec<Id>,
    vectors: Vec<Option<Id>>,
}

impl<'a> Rewriter<'a> {
    fn rewrite(search: &'a Search<'a>) -> Plan {
        let old = search.plan;
        let scalars = (0..old.graph.len()).collect();
        let mut this =
            Self { search, plan: old.clone(), scalars, vectors: vec![None; search.packs.len()] };
        search.order.iter().for_each(|&id| this.translate(id));

        let next: FxHashMap<Id, Id> = old.updates.iter().copied().collect();
        this.plan.updates.clear();
        for &(port, value) in &old.updates {
            let update = match search.place[port] {
                None => (port, this.scalar(value)),
                Some((pack, 0)) => {
                    let values =
                        search.packs[pack].iter().map(|port| *next.get(port).unwrap_or(port));
                    (this.packed(pack), this.vector(&Vec::from_iter(values)))
                }
                Some(_) => continue,
            };
            this.plan.updates.push(update);
        }
        this.plan.stores.clear();
        let mut stores = &old.stores[..];
        while let Some(&first) = stores.first() {
            let is_next = |&(lane, store): &(usize, &Store)| {
                (store.stream, store.offset) == (first.stream, first.offset + lane)
            };
            let run = stores.iter().enumerate().take(search.width).take_while(is_next);
            let run: Vec<Id> = run.map(|(_, store)| store.value).collect();
            let whole = this.as_pack(&run).filter(|_| run.len() == search.width);
            let value = whole.unwrap_or_else(|| this.scalar(first.value));
            let pitch = if whole.is_some() { search.width } else { 1 };
            this.plan.stores.push(Store { value, pitch, ..first });
            stores = &stores[pitch..];
        }
        this.plan.exit = old.exit.map(|id| this.scalar(id));
        this.translate_results();
        this.plan.is_packed = true;
        this.plan
    }

    fn translate(&mut self, id: Id) {
        let search = self.search;
        match (search.place[id], search.source(id), search.plan.graph.node(id)) {
            (Some((pack, _)), ..) if self.vectors[pack].is_some() => {}
            (Some((pack, _)), Some(_), _) => {
                let source = search.plan.ports[&search.packs[pack][0]].source;
                let port = self.plan.graph.input(1);
                self.plan.ports.insert(port, Port { source, varying: true });
                self.vectors[pack] = Some(port);
            }
            (Some((pack, _)), None, Node::Apply(op, _)) => {
                let column = |position: usize| {
                    Vec::from_iter(search.packs[pack].iter().map(|&id| search.args(id)[position]))
                };
                let args: Vec<Id> =
                    (0..op.arity()).map(|position| self.vector(&column(position))).collect();
                self.vectors[pack] = Some(self.plan.graph.apply_verbatim(op, &args));
            }
            (None, None, Node::Apply(op, _)) => self.copy(id, op),
            _ => {}
        }
    }

    fn copy(&mut self, id: Id, op: Op) {
        let args: Vec<Id> = self.search.args(id).into_iter().map(|arg| self.scalar(arg)).collect();
        self.scalars[id] = self.plan.graph.apply_verbatim(op, &args);
    }

    fn translate_results(&mut self) {
        let old = self.search.plan;
        let needed =
            old.graph.needed(old.results.iter().copied(), |id| old.ports.contains_key(&id));
        for id in (0..old.graph.len()).filter(|&id| needed[id] && self.search.moving[id]) {
            if let (None, None, Some(op)) =
                (self.search.place[id], self.search.source(id), old.graph.node(id).op())
            {
                self.copy(id, op);
            }
        }
        self.plan.results = old.results.iter().map(|&id| self.scalar(id)).collect();
    }

    fn packed(&self, pack: usize) -> Id {
        self.vectors[pack].expect("arguments are lower than their users")
    }

    /// The node in all lanes.
    fn scalar(&mut self, id: Id) -> Id {
        match (self.search.place[id], self.search.source(id)) {
            (_, Some(Source::Load { .. })) | (None, _) => self.scalars[id],
            (Some((pack, lane)), _) => {
                let (vector, lane) = (self.packed(pack), self.plan.graph.constant(lane as f64));
                self.plan.graph.apply_verbatim(Op::Lane, &[vector, lane])
            }
        }
    }

    fn as_pack(&self, nodes: &[Id]) -> Option<Id> {
        let (pack, _) = self.search.place[nodes[0]]?;
        self.search.packs[pack].starts_with(nodes).then(|| self.packed(pack))
    }

    /// The nodes in the first lanes.
    fn vector(&mut self, nodes: &[Id]) -> Id {
        if let Some(vector) = self.as_pack(nodes) {
            return vector;
        }
        let mut vector = self.scalar(nodes[0]);
        for (lane, &id) in nodes.iter().enumerate().filter(|&(_, &id)| id != nodes[0]) {
            let args = [vector, self.scalar(id), self.plan.graph.constant(lane as f64)];
            vector = self.plan.graph.apply_verbatim(Op::Insert, &args);
        }
        vector
    }
}
