//! Shorthand for writing formulas on a graph.

use super::{Graph, Id, Op};

macro_rules! shorthand {
    ($($name:ident $op:ident($($arg:ident),+);)*) => {
        impl Graph {
            $(pub fn $name(&mut self, $($arg: Id),+) -> Id {
                self.apply(Op::$op, &[$($arg),+])
            })*
        }
    };
}

shorthand! {
    neg Neg(a);
    abs Abs(a);
    add Add(a, b);
    sub Sub(a, b);
    mul Mul(a, b);
    div Div(a, b);
    fma Fma(a, b, c);
    lt Lt(a, b);
    le Le(a, b);
    eq Eq(a, b);
    and And(a, b);
    or Or(a, b);
    select Select(condition, yes, no);
}

impl Graph {
    pub fn times(&mut self, factor: f64, a: Id) -> Id {
        let factor = self.constant(factor);
        self.mul(factor, a)
    }

    pub fn over(&mut self, a: Id, divisor: f64) -> Id {
        let divisor = self.constant(divisor);
        self.div(a, divisor)
    }

    /// One instruction, unlike `Op::Max`: a NaN gives `b`.
    pub fn larger(&mut self, a: Id, b: Id) -> Id {
        let condition = self.lt(b, a);
        self.select(condition, a, b)
    }

    /// One instruction, unlike `Op::Min`: a NaN gives `b`.
    pub fn smaller(&mut self, a: Id, b: Id) -> Id {
        let condition = self.lt(a, b);
        self.select(condition, a, b)
    }

    pub fn is_finite(&mut self, a: Id) -> Id {
        let (size, infinity) = (self.abs(a), self.constant(f64::INFINITY));
        self.lt(size, infinity)
    }

    /// `x + factor · direction`, entry by entry.
    pub fn moved(&mut self, x: &[Id], factor: Id, direction: &[Id]) -> Vec<Id> {
        let entry = |(&x, &direction)| {
            let change = self.mul(factor, direction);
            self.add(x, change)
        };
        x.iter().zip(direction).map(entry).collect()
    }

    /// Combines `terms` in pairs, so that the chain of dependent operations is short.
    pub fn reduce(
        &mut self,
        mut terms: Vec<Id>,
        combine: impl Fn(&mut Graph, Id, Id) -> Id,
    ) -> Option<Id> {
        while terms.len() > 1 {
            let pair = |pair: &[Id]| pair.get(1).map_or(pair[0], |&b| combine(self, pair[0], b));
            terms = terms.chunks(2).map(pair).collect();
        }
        terms.pop()
    }
}
