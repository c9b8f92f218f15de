//! The tape: the few primitives that every back end implements, bit for bit alike.

pub(crate) mod lower;
mod math;
pub(crate) mod pack;
pub(crate) mod plan;
pub(crate) mod program;
pub(crate) mod table;

use crate::graph::Op;
use rustc_hash::FxHashMap;
use table::Table;

/// A mask is a lane of all ones or all zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Prim {
    Copy,
    Sqrt,
    Floor,
    Rint,
    /// Shifts the bits by the width of the mantissa.
    ShiftLeft,
    ShiftRight,
    Add,
    Sub,
    Mul,
    Div,
    /// `if a < b { a } else { b }`, so a NaN gives `b`.
    Min,
    Max,
    Lt,
    Le,
    Eq,
    Ne,
    And,
    /// `!a & b`
    AndNot,
    Or,
    Xor,
    IntAdd,
    /// `a * b + c`
    Fma,
    /// `c - a * b`
    Fnma,
    /// `a * b - c`
    Fms,
    /// (mask, if set, if clear)
    Select,
    /// One lane of a vector, in all lanes.
    Lane(u8),
    /// The first argument, with one lane from the second.
    Insert(u8),
    /// For four lanes: the upper half of the first argument, then the lower half of the second.
    Straddle,
    /// For four lanes: of each pair the second lane of the first argument, then the first of the
    /// second. With `Straddle` it makes any shift.
    Weave,
    /// The element of one of the tape's tables that `element_at` gives for an index.
    Gather(u32),
    /// A library function of one or two arguments.
    Call(Op),
    /// (x, value, mask): `value`, but the library function of `x` in the rare lanes of `mask`.
    Patch(Op),
}

pub(crate) const MANTISSA_BITS: u32 = 52;

impl Prim {
    pub fn arity(self) -> usize {
        use Prim::*;
        match self {
            Copy | Sqrt | Floor | Rint | ShiftLeft | ShiftRight | Lane(_) | Gather(_) => 1,
            Fma | Fnma | Fms | Select | Patch(_) => 3,
            Call(op) => op.arity(),
            _ => 2,
        }
    }

    pub fn commutes(self) -> bool {
        use Prim::*;
        matches!(self, Add | Mul | Eq | Ne | And | Or | Xor | IntAdd)
    }

    /// The meaning of the primitive, lane by lane.
    #[inline(always)]
    pub fn evaluate<const W: usize>(self, a: [f64; W], b: [f64; W], c: [f64; W]) -> [f64; W] {
        let mut out = [0.0; W];
        macro_rules! floats {
            (|$a:pat_param, $b:pat_param, $c:pat_param| $value:expr) => {
                for i in 0..W {
                    let ($a, $b, $c) = (a[i], b[i], c[i]);
                    out[i] = $value;
                }
            };
        }
        macro_rules! bits {
            (|$a:pat_param, $b:pat_param, $c:pat_param| $value:expr) => {
                floats!(|x, y, z| {
                    let ($a, $b, $c) = (x.to_bits(), y.to_bits(), z.to_bits());
                    f64::from_bits($value)
                })
            };
        }
        let mask = |set: bool| f64::from_bits(u64::from(set).wrapping_neg());
        match self {
            Prim::Copy => out = a,
            Prim::Sqrt => floats!(|a, _, _| a.sqrt()),
            Prim::Floor => floats!(|a, _, _| a.floor()),
            Prim::Rint => floats!(|a, _, _| a.round_ties_even()),
            Prim::ShiftLeft => bits!(|a, _, _| a << MANTISSA_BITS),
            Prim::ShiftRight => bits!(|a, _, _| a >> MANTISSA_BITS),
            Prim::Add => floats!(|a, b, _| a + b),
            Prim::Sub => floats!(|a, b, _| a - b),
            Prim::Mul => floats!(|a, b, _| a * b),
            Prim::Div => floats!(|a, b, _| a / b),
            Prim::Min => floats!(|a, b, _| if a < b { a } else { b }),
            Prim::Max => floats!(|a, b, _| if a > b { a } else { b }),
            Prim::Lt => floats!(|a, b, _| mask(a < b)),
            Prim::Le => floats!(|a, b, _| mask(a <= b)),
            Prim::Eq => floats!(|a, b, _| mask(a == b)),
            Prim::Ne => floats!(|a, b, _| mask(a != b)),
            Prim::And => bits!(|a, b, _| a & b),
            Prim::AndNot => bits!(|a, b, _| !a & b),
            Prim::Or => bits!(|a, b, _| a | b),
            Prim::Xor => bits!(|a, b, _| a ^ b),
            Prim::IntAdd => bits!(|a, b, _| a.wrapping_add(b)),
            Prim::Fma => floats!(|a, b, c| a.mul_add(b, c)),
            Prim::Fnma => floats!(|a, b, c| (-a).mul_add(b, c)),
            Prim::Fms => floats!(|a, b, c| a.mul_add(b, -c)),
            Prim::Select => bits!(|a, b, c| (a & b) | (!a & c)),
            Prim::Lane(lane) => out = [a[usize::from(lane) % W]; W],
            Prim::Insert(lane) => {
                out = a;
                out[usize::from(lane) % W] = b[usize::from(lane) % W];
            }
            Prim::Straddle => (0..W).for_each(|i| out[i] = [a, b][i / 2 % 2][(i + 2) % W]),
            Prim::Weave => (0..W).for_each(|i| out[i] = [a, b][i % 2][(i ^ 1) % W]),
            Prim::Gather(_) => unreachable!("a gather needs its table"),
            Prim::Call(op) => floats!(|a, b, _| op.evaluate([a, b, 0.0])),
            Prim::Patch(op) => {
                floats!(|a, b, c| if c.to_bits() == 0 { b } else { op.evaluate([a, 0.0, 0.0]) })
            }
        }
        out
    }
}

/// The position of a value on its tape.
pub(crate) type Ref = usize;

/// Frame and stream offsets count numbers, not bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Value {
    Const(u64),
    /// A frame slot that the loop only reads.
    Fixed(usize),
    /// A frame slot that each turn of the loop replaces.
    Carried(usize),
    /// One number for all lanes if `splat`, else a vector.
    Load {
        stream: usize,
        offset: usize,
        splat: bool,
    },
    Apply(Prim, [Ref; 3]),
}

impl Value {
    pub fn args(&self) -> &[Ref] {
        match self {
            Value::Apply(prim, args) => &args[..prim.arity()],
            _ => &[],
        }
    }
}

/// Straight-line code in which equal values are shared.
#[derive(Default)]
pub(crate) struct Tape {
    pub values: Vec<Value>,
    /// Whether the lanes of a value can differ.
    pub varying: Vec<bool>,
    pub tables: Vec<Table>,
    index: FxHashMap<Value, Ref>,
}

impl Tape {
    fn push(&mut self, value: Value, varying: bool) -> Ref {
        self.values.push(value);
        self.varying.push(varying);
        self.values.len() - 1
    }

    fn intern(&mut self, value: Value, varying: bool) -> Ref {
        if let Some(&known) = self.index.get(&value) {
            return known;
        }
        self.index.insert(value, self.values.len());
        self.push(value, varying)
    }

    fn bits(&mut self, bits: u64) -> Ref {
        self.intern(Value::Const(bits), false)
    }

    fn constant(&mut self, value: f64) -> Ref {
        self.bits(value.to_bits())
    }

    fn apply(&mut self, prim: Prim, given: &[Ref]) -> Ref {
        let mut args = [given[0]; 3];
        args[..given.len()].copy_from_slice(given);
        if prim.commutes() {
            args = [given[0].min(given[1]), given[0].max(given[1]), 0];
        }
        let is_zero = |arg: Ref| self.values[arg] == Value::Const(0);
        match prim {
            Prim::Select if is_zero(args[2]) => self.apply(Prim::And, &args[..2]),
            Prim::Select if is_zero(args[1]) => self.apply(Prim::AndNot, &[args[0], args[2]]),
            _ => {
                let varying = match prim {
                    Prim::Lane(_) => false,
                    Prim::Insert(_) => true,
                    Prim::Gather(table) if self.tables[table as usize].is_varying() => true,
                    _ => given.iter().any(|&arg| self.varying[arg]),
                };
                self.intern(Value::Apply(prim, args), varying)
            }
        }
    }
}
