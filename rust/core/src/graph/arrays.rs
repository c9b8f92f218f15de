//! The operations that move, sum or look up the elements of arrays, and shorthand for them.

use super::data::{Data, Factorisation, Numbers, Product};
use super::map::{Map, Run};
use super::op::element_at;
use super::{Graph, Id, Node, Op};
use std::sync::Arc;

/// An array is folded into this many parts at once on its way to one number.
const FOLDED_PARTS: usize = 8;

impl Graph {
    pub fn data_of(&self, id: Id) -> Option<&Data> {
        self.store.data_of(id)
    }

    pub fn numbers_of(&self, id: Id) -> Option<&Arc<Numbers>> {
        if let Some(Data::Numbers(numbers)) = self.data_of(id) { Some(numbers) } else { None }
    }

    pub fn map_of(&self, id: Id) -> Arc<Map> {
        let Some(Data::Map(map)) = self.data_of(id) else { unreachable!("{id} is not a map") };
        map.clone()
    }

    pub fn product_of(&self, id: Id) -> Product {
        let Some(&Data::Product(shape)) = self.data_of(id) else { unreachable!("not a product") };
        shape
    }

    /// Of a node that applies `Op::Factor`.
    pub fn factorisation_of(&self, factors: Id) -> Arc<Factorisation> {
        match self.matches(factors, Op::Factor).and_then(|args| self.data_of(args[2])) {
            Some(Data::Factorisation(factorisation)) => factorisation.clone(),
            _ => unreachable!("{factors} is not a factorisation"),
        }
    }

    pub fn data(&mut self, data: Data) -> Id {
        let size = if let Data::Numbers(numbers) = &data { numbers.values().len() } else { 1 };
        if let (Data::Numbers(numbers), 1) = (&data, size) {
            return self.constant(numbers.values()[0]);
        }
        let handle = *self.handles.entry(data.clone()).or_insert(self.store.data.len());
        if handle == self.store.data.len() {
            self.store.data.push(data);
        }
        self.intern(Node::Data(handle), size)
    }

    pub fn numbers(&mut self, values: impl ExactSizeIterator<Item = f64>) -> Id {
        self.data(Data::Numbers(Numbers::new(values)))
    }

    /// The one number that fills an array, or else the array.
    pub(super) fn unspread(&self, id: Id) -> Id {
        let is_spread = |&[source, map, _]: &[Id; 3]| {
            let is_whole = |map: &Map| map.runs == [Run::repeating(0, map.len)];
            self.size(source) == 1 && matches!(self.data_of(map), Some(Data::Map(m)) if is_whole(m))
        };
        self.matches(id, Op::Pick).filter(is_spread).map_or(id, |args| args[0])
    }

    pub fn is_zero(&self, id: Id) -> bool {
        self.value(self.unspread(id)) == Some(0.0)
    }

    /// `id` with `size` elements, which it has already unless it is one number.
    pub fn spread(&mut self, id: Id, size: usize) -> Id {
        if self.size(id) == size {
            return id;
        }
        assert_eq!(self.size(id), 1, "only a number can be spread");
        let map = self.data(Data::Map(Map::new([Run::repeating(0, size)], 1).into()));
        self.intern(Node::Apply(Op::Pick, [id, map, 0]), size)
    }

    pub fn filled(&mut self, value: f64, size: usize) -> Id {
        let value = self.constant(value);
        self.spread(value, size)
    }

    /// One at `place`, and zero elsewhere.
    pub fn unit(&mut self, place: Option<usize>, size: usize) -> Id {
        let Some(place) = place.filter(|&place| place < size) else {
            return self.filled(0.0, size);
        };
        let runs = [Run::hole(place), Run::along(0, 1), Run::hole(size - place - 1)];
        let one = self.constant(1.0);
        self.pick(one, Map::new(runs, 1))
    }

    pub fn pick(&mut self, mut source: Id, map: impl Into<Arc<Map>>) -> Id {
        let mut map: Arc<Map> = map.into();
        assert_eq!(map.source_len, self.size(source), "a map does not fit its source");
        while let Some((inner, inner_map)) = self.traced_back(source, &map) {
            (source, map) = (inner, inner_map.into());
        }
        if map.is_identity() {
            return source;
        }
        if map.reach[1] == 0 || self.is_zero(source) {
            return self.filled(0.0, map.len);
        }
        if let Some(numbers) = self.numbers_of(source).filter(|_| map.len == 1) {
            return self.constant(numbers.values()[map.reach[0]]);
        }
        let (size, map) = (map.len, self.data(Data::Map(map)));
        self.intern(Node::Apply(Op::Pick, [source, map, 0]), size)
    }

    /// The same elements, from a part of `source` or from what that was picked from.
    fn traced_back(&mut self, source: Id, map: &Map) -> Option<(Id, Map)> {
        let [first, end] = map.reach;
        if end == 0 || map.source_len == 1 || map.is_identity() {
            return None;
        }
        // A single element is taken first, so that all that follows from it stays a number.
        if end == first + 1 && map.len > 1 {
            let element = self.slice(source, first, 1);
            return Some((element, map.moved(1, |_, run| Run { start: Some(0), ..run })));
        }
        let shifted = |inner: Id, from: usize, to: usize| {
            let moved = |start, run| Run { start: Some(start - from + to), ..run };
            (inner, map.moved(self.size(inner), moved))
        };
        match self.node(source) {
            Node::Apply(Op::Join, [head, ..]) if end <= self.size(head) => {
                Some(shifted(head, 0, 0))
            }
            Node::Apply(Op::Join, [head, tail, _]) if first >= self.size(head) => {
                Some(shifted(tail, self.size(head), 0))
            }
            Node::Apply(Op::Pick, [inner, inner_map, _]) => {
                let (inner_map, mut place) = (self.map_of(inner_map), 0);
                let holder = inner_map.runs.iter().find(|run| {
                    place += run.len;
                    place > first
                });
                let (&run, len) = (holder.filter(|_| end <= place)?, inner_map.source_len);
                Some(match run.start {
                    None => (inner, Map::new([Run::hole(map.len)], len)),
                    Some(start) if run.repeats => {
                        (inner, map.moved(len, |_, run| Run::repeating(start, run.len)))
                    }
                    Some(start) => shifted(inner, place - run.len, start),
                })
            }
            _ => None,
        }
    }

    pub fn slice(&mut self, source: Id, first: usize, len: usize) -> Id {
        self.pick(source, Map::new([Run::along(first, len)], self.size(source)))
    }

    /// The transpose of `pick`: each of the `terms` is added to the element that `map` names.
    pub fn collect(&mut self, terms: Id, map: impl Into<Arc<Map>>) -> Id {
        let map: Arc<Map> = map.into();
        assert_eq!(map.len, self.size(terms), "a map does not fit its terms");
        if self.is_zero(terms) {
            return self.filled(0.0, map.source_len);
        }
        if let Some(inverse) = map.inverse() {
            return self.pick(terms, inverse);
        }
        let (plain, minus) = self.unsigned(terms);
        let (size, map) = (map.source_len, self.data(Data::Map(map)));
        let sums = self.intern(Node::Apply(Op::Collect, [plain, map, 0]), size);
        self.negate_if(minus, sums)
    }

    /// The sum of the elements.
    pub fn total(&mut self, id: Id) -> Id {
        match self.size(id) {
            1 => id,
            size => self.collect(id, Map::new([Run::repeating(0, size)], 1)),
        }
    }

    /// One after another. There must be at least one.
    pub fn join(&mut self, parts: &[Id]) -> Id {
        let pair = |graph: &mut Graph, a, b| graph.apply(Op::Join, &[a, b]);
        self.reduce(parts.to_vec(), pair).expect("there is a part to join")
    }

    pub fn product(&mut self, a: Id, b: Id, shape: Product) -> Id {
        let shape = self.data(Data::Product(shape));
        self.apply(Op::Product, &[a, b, shape])
    }

    /// All elements of all `terms`, combined into one.
    pub fn reduce_all(
        &mut self,
        terms: Vec<Id>,
        combine: impl Fn(&mut Graph, Id, Id) -> Id,
    ) -> Option<Id> {
        let mut numbers = Vec::new();
        for mut term in terms {
            while self.size(term) > 1 {
                let len = (self.size(term) / FOLDED_PARTS).max(1);
                let count = (self.size(term) / len).min(FOLDED_PARTS);
                numbers.extend((count * len..self.size(term)).map(|i| self.slice(term, i, 1)));
                let parts = (0..count).map(|i| self.slice(term, i * len, len)).collect();
                term = self.reduce(parts, &combine)?;
            }
            numbers.push(term);
        }
        self.reduce(numbers, combine)
    }

    /// An operation that does not work element by element.
    pub(super) fn structural(&mut self, op: Op, [a, b, c]: [Id; 3]) -> Id {
        let constant_map = |graph: &Graph, len: usize| {
            let indices = graph.numbers_of(b).map(|numbers| numbers.values().to_vec());
            let indices = indices.or(graph.value(b).map(|index| vec![index]))?;
            Some(Map::of(indices.into_iter().map(|index| element_at(index, len)), len))
        };
        let size = match op {
            Op::Pick => return self.pick(a, self.map_of(b)),
            Op::Collect => return self.collect(a, self.map_of(b)),
            Op::Join => {
                let (size, number) = (self.size(a) + self.size(b), self.unspread(a));
                if self.size(number) == 1 && number == self.unspread(b) {
                    return self.spread(number, size);
                }
                size
            }
            Op::Take => match constant_map(self, self.size(a)) {
                Some(map) => return self.pick(a, map),
                None if self.size(self.unspread(a)) == 1 => {
                    return self.spread(self.unspread(a), self.size(b));
                }
                None => self.size(b),
            },
            Op::Put => {
                let size = self.value(c).unwrap_or_default() as usize;
                match constant_map(self, size) {
                    Some(map) => return self.collect(a, map),
                    None if self.is_zero(a) => return self.filled(0.0, size),
                    None => size,
                }
            }
            Op::Search if self.size(a) == 1 => return self.le(a, b),
            Op::Search => self.size(b),
            Op::Product => {
                let Product { rows, columns, .. } = self.product_of(c);
                if self.is_zero(a) || self.is_zero(b) {
                    return self.filled(0.0, rows * columns);
                }
                rows * columns
            }
            Op::Factor => match self.data_of(c) {
                Some(Data::Factorisation(factorisation)) => factorisation.indices.len() + 1,
                _ => unreachable!("{c} is not a factorisation"),
            },
            Op::Solve | Op::SolveTransposed => self.size(b),
            _ => unreachable!("{op:?} works element by element"),
        };
        self.intern(Node::Apply(op, [a, b, c]), size)
    }
}
