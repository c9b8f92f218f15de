//! The operations of a graph and what they mean on plain numbers.

macro_rules! operations {
    ($($variant:ident $name:literal $arity:literal,)*) => {
        /// Comparisons and logic give 1 or 0, and any non-zero value counts as true.
        ///
        /// Up to `Fma` they work element by element, and one number stands for all. The others are:
        /// - `Take(table, index)`: for each index, the table's `element_at` it.
        /// - `Put(terms, index, size)`: its transpose, which adds each term to that element.
        /// - `Search(knots, x, smoothness)`: how many of the rising knots are at most x. The last
        ///   argument tells error control how many derivatives of what follows are continuous there,
        ///   counting the value itself.
        /// - `Join(a, b)`; `Pick(source, map)` and its transpose `Collect(terms, map)`.
        /// - `Product(a, b, shape)` of matrices.
        /// - `Factor(entries, small pivot, factorisation)`, and `Solve(entries, b, factors)`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Op { $($variant),* }

        impl Op {
            pub const ALL: &[Op] = &[$(Op::$variant),*];

            pub fn from_name(name: &str) -> Option<Op> {
                match name { $($name => Some(Op::$variant),)* _ => None }.filter(|op| op.is_written())
            }

            pub fn name(self) -> &'static str {
                match self { $(Op::$variant => $name),* }
            }

            pub fn arity(self) -> usize {
                match self { $(Op::$variant => $arity),* }
            }
        }
    };
}

operations! {
    Neg "neg" 1, Abs "abs" 1, Sqrt "sqrt" 1, Floor "floor" 1, Rint "rint" 1, Not "not" 1,
    Exp "exp" 1, Expm1 "expm1" 1, Log "log" 1, Log1p "log1p" 1,
    Sin "sin" 1, Cos "cos" 1, Tan "tan" 1, Tanh "tanh" 1, Sinh "sinh" 1, Cosh "cosh" 1,
    Asin "asin" 1, Acos "acos" 1, Atan "atan" 1, Asinh "asinh" 1, Acosh "acosh" 1,
    Atanh "atanh" 1, Cbrt "cbrt" 1, Erf "erf" 1, Erfc "erfc" 1,
    Add "add" 2, Sub "sub" 2, Mul "mul" 2, Div "div" 2, Min "min" 2, Max "max" 2,
    Lt "lt" 2, Le "le" 2, Eq "eq" 2, Ne "ne" 2, And "and" 2, Or "or" 2,
    Pow "pow" 2, Atan2 "atan2" 2, Hypot "hypot" 2, Fmod "fmod" 2, CopySign "copysign" 2,
    Select "select" 3, Fma "fma" 3,
    Take "take" 2, Put "put" 3, Search "search" 3, Join "join" 2, Product "matmul" 3,
    Pick "pick" 2, Collect "collect" 2,
    Factor "factor" 3, Solve "solve" 3, SolveTransposed "solve transposed" 3,
    Lane "lane" 2, Insert "insert" 3, Straddle "straddle" 2, Weave "weave" 2,
}

impl Op {
    /// The value on plain numbers; arguments past the arity are ignored.
    pub fn evaluate(self, [a, b, c]: [f64; 3]) -> f64 {
        match self {
            Op::Neg => -a,
            Op::Abs => a.abs(),
            Op::Sqrt => a.sqrt(),
            Op::Floor => a.floor(),
            Op::Rint => a.round_ties_even(),
            Op::Not => f64::from(a == 0.0),
            Op::Exp => libm::exp(a),
            Op::Expm1 => libm::expm1(a),
            Op::Log => libm::log(a),
            Op::Log1p => libm::log1p(a),
            Op::Sin => libm::sin(a),
            Op::Cos => libm::cos(a),
            Op::Tan => libm::tan(a),
            Op::Tanh => libm::tanh(a),
            Op::Sinh => libm::sinh(a),
            Op::Cosh => libm::cosh(a),
            Op::Asin => libm::asin(a),
            Op::Acos => libm::acos(a),
            Op::Atan => libm::atan(a),
            Op::Asinh => libm::asinh(a),
            Op::Acosh if a < 1.0 => f64::NAN,
            Op::Acosh => libm::acosh(a),
            Op::Atanh => libm::atanh(a),
            Op::Cbrt => libm::cbrt(a),
            Op::Erf => libm::erf(a),
            Op::Erfc => libm::erfc(a),
            Op::Add => a + b,
            Op::Sub => a - b,
            Op::Mul => a * b,
            Op::Div => a / b,
            Op::Min | Op::Max if a.is_nan() || b.is_nan() => f64::NAN,
            Op::Min => a.min(b),
            Op::Max => a.max(b),
            Op::Lt => f64::from(a < b),
            Op::Le => f64::from(a <= b),
            Op::Eq => f64::from(a == b),
            Op::Ne => f64::from(a != b),
            Op::And => f64::from(a != 0.0 && b != 0.0),
            Op::Or => f64::from(a != 0.0 || b != 0.0),
            Op::Pow => libm::pow(a, b),
            Op::Atan2 => libm::atan2(a, b),
            Op::Hypot => libm::hypot(a, b),
            Op::Fmod => libm::fmod(a, b),
            Op::CopySign => a.copysign(b),
            Op::Select if a != 0.0 => b,
            Op::Select => c,
            Op::Fma => a.mul_add(b, c),
            _ => unreachable!("{self:?} has no meaning on plain numbers"),
        }
    }

    /// Whether a function from outside may have it.
    pub(crate) fn is_written(self) -> bool {
        self as u8 <= Op::Product as u8
    }

    pub fn is_elementwise(self) -> bool {
        self as u8 <= Op::Fma as u8
    }

    /// Its first argument is a whole table, and the others go element by element.
    pub(crate) fn looks_up(self) -> bool {
        matches!(self, Op::Take | Op::Search)
    }

    /// Whether a loop cannot do it as it goes along the elements.
    pub(crate) fn needs_arrays(self) -> bool {
        !self.is_elementwise() && !self.looks_up() && !self.moves_lanes()
    }

    /// Whether each element of its result is an element of an argument, or a sum of such.
    pub(crate) fn rearranges(self) -> bool {
        matches!(self, Op::Take | Op::Put | Op::Join | Op::Pick | Op::Collect)
    }

    /// `Lane(vector, i)`, `Insert(vector, scalar, i)` and the shuffles of `Prim`. Only plans with
    /// elements in their lanes have them.
    pub fn moves_lanes(self) -> bool {
        matches!(self, Op::Lane | Op::Insert | Op::Straddle | Op::Weave)
    }

    /// Roughly the primitives that it lowers to, counting one that is slow as several.
    pub(crate) fn work(self) -> usize {
        match self {
            Op::Neg | Op::Pick | Op::Join => 0,
            Op::Div | Op::Sqrt | Op::Take => 8,
            _ if self.is_costly() => 28,
            _ => 1,
        }
    }

    /// Roughly, in cycles.
    pub(crate) fn latency(self) -> usize {
        match self {
            Op::Neg | Op::Pick | Op::Join => 0,
            Op::Abs | Op::Select | Op::And | Op::Or | Op::Not => 1,
            Op::Div | Op::Sqrt | Op::Take => 16,
            _ if self.is_costly() => 50,
            _ => 4,
        }
    }

    /// Gives 1 or 0.
    pub fn is_predicate(self) -> bool {
        use Op::*;
        matches!(self, Lt | Le | Eq | Ne | And | Or | Not)
    }

    /// No derivative passes through it: it is constant between its jumps, or only serves `Solve`.
    pub fn is_stepwise(self) -> bool {
        self.is_predicate() || matches!(self, Op::Floor | Op::Rint | Op::Search | Op::Factor)
    }

    /// Slower to compute again than to store and load.
    pub fn is_costly(self) -> bool {
        use Op::*;
        !self.is_predicate()
            && !self.moves_lanes()
            && !matches!(self, Neg | Abs | Add | Sub | Mul | Min | Max | CopySign | Select | Fma)
            && !matches!(self, Floor | Rint | Take | Put | Join | Pick)
    }
}

/// The element that an index stands for: its whole part, or the last if there is no such element.
/// So no index, NaN included, leads out of a table.
pub(crate) fn element_at(index: f64, len: usize) -> usize {
    if index > -1.0 && index < len as f64 { index as usize } else { len - 1 }
}
