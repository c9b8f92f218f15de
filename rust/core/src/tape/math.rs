//! Elementary functions as straight-line tape code, so the loop makes no calls.
//!
//! The polynomials are Chebyshev fits on the reduced range (`mpmath.chebyfit` at 60 digits),
//! lowest power first. Results below the smallest normal number are zero.

use super::{MANTISSA_BITS, Prim, Ref, Tape};
use crate::graph::Op;
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI, FRAC_PI_2, FRAC_PI_4, LN_2, LOG2_E, SQRT_2};

/// (exp(r) - 1 - r) / r² for |r| ≤ ln 2 / 2
const EXP: [f64; 11] = [
    0.5,
    0.1666666666666667,
    0.04166666666666667,
    0.008333333333326136,
    0.0013888888888883748,
    0.00019841269874820627,
    2.4801587325547743e-05,
    2.7557255400206422e-06,
    2.75572736431103e-07,
    2.5105217004720745e-08,
    2.0914686968086876e-09,
];
/// (sin(r) / r - 1) / r² in r², for |r| ≤ π / 4
const SIN: [f64; 6] = [
    -0.16666666666666666,
    0.008333333333330946,
    -0.0001984126983675497,
    2.755731610068303e-06,
    -2.5051131455427946e-08,
    1.591810123027412e-10,
];
/// (cos(r) - 1) / r² in r², for |r| ≤ π / 4
const COS: [f64; 7] = [
    -0.5,
    0.041666666666666664,
    -0.0013888888888887395,
    2.4801587298763433e-05,
    -2.7557317270560326e-07,
    2.0876146024689747e-09,
    -1.1382614868556325e-11,
];
/// (2 atanh(s) / s - 2) / s² in s², for |s| ≤ 3 - 2√2
const LOG: [f64; 8] = [
    0.6666666666666666,
    0.4000000000000088,
    0.2857142857080285,
    0.22222222391887064,
    0.18181795621632782,
    0.15386240708969665,
    0.13268746195596595,
    0.13086907887965027,
];
/// (atan(r) / r - 1) / r² in r², for |r| ≤ tan(π / 8)
const ATAN: [f64; 11] = [
    -0.3333333333333333,
    0.19999999999995516,
    -0.14285714284665682,
    0.11111111015187018,
    -0.0909090457530649,
    0.07692183125376892,
    -0.06664510525508936,
    0.05858140904866328,
    -0.050854078345894844,
    0.03923044778479309,
    -0.019175404711104932,
];

/// Adding this rounds to an integer, and leaves that integer in the low bits.
const ROUNDER: f64 = (3u64 << (MANTISSA_BITS - 1)) as f64;
const TWO_TO_52: f64 = (1u64 << MANTISSA_BITS) as f64;
const SIGN: u64 = 1 << 63;
/// ln 2 in 40 bits, so that its product with an exponent is exact, and the remainder.
const LN_2_PARTS: [f64; 2] = [0.6931471805592082, 7.371002565167799e-13];
const FRAC_PI_2_PARTS: [f64; 3] = [FRAC_PI_2, 6.123233995736766e-17, -1.4973849048591698e-33];
/// The arguments whose exponential is a normal number.
const EXP_RANGE: [f64; 2] = [-708.3964185322641, 709.782712893384];
/// Beyond this the three parts of π/2 are not enough, and the library reduces the angle.
const LARGE_ANGLE: f64 = 1e9;

/// A tape value or a literal.
pub(super) trait Operand {
    fn on(self, tape: &mut Tape) -> Ref;
}

impl Operand for Ref {
    fn on(self, _: &mut Tape) -> Ref {
        self
    }
}

impl Operand for f64 {
    fn on(self, tape: &mut Tape) -> Ref {
        tape.constant(self)
    }
}

/// `emit!(tape, Fma(x, 2.0, Mul(x, y)))`: nested primitives over names, literals and `{blocks}`.
macro_rules! emit {
    ($tape:ident, $prim:ident($($head:tt $(($($inner:tt)*))?),+ $(,)?)) => {{
        let args = [$(emit!($tape, $head $(($($inner)*))?)),+];
        $tape.apply(Prim::$prim, &args)
    }};
    ($tape:ident, $operand:tt) => {{
        #[allow(unused_braces)]
        let operand = $operand;
        $crate::tape::math::Operand::on(operand, $tape)
    }};
}
pub(super) use emit;

impl Tape {
    pub(super) fn neg(&mut self, x: Ref) -> Ref {
        emit!(self, Xor(x, { self.bits(SIGN) }))
    }

    pub(super) fn abs(&mut self, x: Ref) -> Ref {
        emit!(self, And(x, { self.bits(!SIGN) }))
    }

    /// `magnitude`, which is not negative, with the sign of `x`.
    pub(super) fn signed_like(&mut self, magnitude: Ref, x: Ref) -> Ref {
        emit!(self, Or(magnitude, And(x, { self.bits(SIGN) })))
    }

    /// Estrin's scheme: the latency grows with the logarithm of the degree.
    fn polynomial(&mut self, x: Ref, coefficients: &[f64]) -> Ref {
        let mut terms: Vec<Ref> = coefficients.iter().map(|&c| self.constant(c)).collect();
        let mut power = x;
        while terms.len() > 1 {
            terms = terms
                .chunks(2)
                .map(|pair| match *pair {
                    [low, high] => emit!(self, Fma(high, power, low)),
                    _ => pair[0],
                })
                .collect();
            power = emit!(self, Mul(power, power));
        }
        terms[0]
    }

    /// exp(x + tail) = 2ⁿ (1 + q). Returns q, and n shifted into the exponent's place.
    fn exp_parts(&mut self, x: Ref, tail: Option<Ref>) -> (Ref, Ref) {
        let rounded = emit!(self, Fma(x, LOG2_E, ROUNDER));
        let n = emit!(self, Sub(rounded, ROUNDER));
        let mut r = emit!(self, Fnma(n, { LN_2_PARTS[1] }, Fnma(n, { LN_2_PARTS[0] }, x)));
        if let Some(tail) = tail {
            r = emit!(self, Add(r, tail));
        }
        let q = emit!(self, Fma(Mul(r, r), { self.polynomial(r, &EXP) }, r));
        (q, emit!(self, ShiftLeft(rounded)))
    }

    fn exp_with_tail(&mut self, x: Ref, tail: Option<Ref>) -> Ref {
        let (q, exponent) = self.exp_parts(x, tail);
        let value = emit!(self, IntAdd(Add(q, 1.0), exponent));
        // A tail must not carry the result over either end of the exponent's range.
        let margin = if tail.is_some() { 2e-13 } else { 0.0 };
        let value = emit!(self, Select(Lt(x, { EXP_RANGE[0] + margin }), 0.0, value));
        emit!(self, Select(Le(x, { EXP_RANGE[1] - margin }), value, Add(x, { f64::INFINITY })))
    }

    pub(super) fn exp(&mut self, x: Ref) -> Ref {
        self.exp_with_tail(x, None)
    }

    pub(super) fn expm1(&mut self, x: Ref) -> Ref {
        let (q, exponent) = self.exp_parts(x, None);
        let scale = emit!(self, IntAdd(1.0, exponent));
        let moderate = emit!(self, Fma(scale, q, Sub(scale, 1.0)));
        let extreme = emit!(self, Sub({ self.exp(x) }, 1.0));
        emit!(self, Select(Lt({ self.abs(x) }, 40.0), moderate, extreme))
    }

    pub(super) fn sinh(&mut self, x: Ref) -> Ref {
        let size = self.abs(x);
        let m = self.expm1(size);
        let value = emit!(self, Mul(0.5, Add(m, Div(m, Add(m, 1.0)))));
        let value = self.signed_like(value, x);
        self.patched(Op::Sinh, x, value, 700.0)
    }

    pub(super) fn cosh(&mut self, x: Ref) -> Ref {
        let size = self.abs(x);
        let e = self.exp(size);
        let value = emit!(self, Fma(0.5, e, Div(0.5, e)));
        self.patched(Op::Cosh, x, value, 700.0)
    }

    /// With |x| = n ln 2 / 2 + r, s = 2ⁿ and the Padé approximant tanh r = odd / even,
    /// tanh |x| = ((s - 1) even + (s + 1) odd) / ((s + 1) even + (s - 1) odd): one division.
    pub(super) fn tanh(&mut self, x: Ref) -> Ref {
        let size = self.abs(x);
        let rounded = emit!(self, Fma(size, { 2.0 * LOG2_E }, ROUNDER));
        let r = emit!(self, Fnma(Sub(rounded, ROUNDER), { LN_2 / 2.0 }, size));
        let z = emit!(self, Mul(r, r));
        let odd = emit!(self, Fma(Mul(r, z), Fma(z, { 1.0 / 495.0 }, { 4.0 / 33.0 }), r));
        let even = self.polynomial(z, &[1.0, 5.0 / 11.0, 2.0 / 99.0, 1.0 / 10395.0]);
        let scale = emit!(self, IntAdd(1.0, ShiftLeft(rounded)));
        let (below, above) = (emit!(self, Sub(scale, 1.0)), emit!(self, Add(scale, 1.0)));
        let numerator = emit!(self, Fma(above, odd, Mul(below, even)));
        let denominator = emit!(self, Fma(below, odd, Mul(above, even)));
        let value = emit!(self, Select(Lt(19.0, size), 1.0, Div(numerator, denominator)));
        self.signed_like(value, x)
    }

    /// ln x as a rounded value and a small tail, for x ≥ 0.
    fn log_parts(&mut self, x: Ref) -> (Ref, Ref) {
        // Arithmetic reads a subnormal as zero, so it is scaled by 2^1022 through its bits.
        let size = self.abs(x);
        let subnormal = emit!(self, Lt(size, { f64::MIN_POSITIVE }));
        let normal = emit!(self, Select(subnormal, Sub(Or(size, 1.0), 1.0), size));
        let bias = emit!(self, Select(subnormal, { TWO_TO_52 + 2045.0 }, { TWO_TO_52 + 1023.0 }));
        // x = 2^k (1 + f) with 1 + f between 1/√2 and √2
        let low_end = FRAC_1_SQRT_2.to_bits();
        let shifted = emit!(self, IntAdd(normal, { self.bits(1f64.to_bits() - low_end) }));
        let k = emit!(self, Sub(Or(ShiftRight(shifted), TWO_TO_52), bias));
        let mantissa = emit!(self, And(shifted, { self.bits((1 << MANTISSA_BITS) - 1) }));
        let m = emit!(self, IntAdd(mantissa, FRAC_1_SQRT_2));
        let f = emit!(self, Sub(m, 1.0));
        // ln(1 + f) = 2 atanh s with s = f / (2 + f); `lost` is what rounding took from 2 s.
        let s = emit!(self, Div(f, Add(m, 1.0)));
        let lost = emit!(self, Mul(Fnma(s, f, Fnma(2.0, s, f)), Sub(1.0, s)));
        let z = emit!(self, Mul(s, s));
        let whole = emit!(self, Mul(k, { LN_2_PARTS[0] }));
        let head = emit!(self, Fma(2.0, s, whole));
        let small = emit!(
            self,
            Add(Fma(2.0, s, Sub(whole, head)), Fma(k, { LN_2_PARTS[1] }, Fma(lost, z, lost)))
        );
        let tail = emit!(self, Fma(Mul(s, z), { self.polynomial(z, &LOG) }, small));
        let sum = emit!(self, Add(head, tail));
        let tail = emit!(self, Sub(tail, Sub(sum, head)));
        let is_zero = emit!(self, Eq(normal, 0.0));
        let ordinary = emit!(self, AndNot(is_zero, Lt(size, { f64::INFINITY })));
        let special = emit!(self, Select(is_zero, { f64::NEG_INFINITY }, size));
        (emit!(self, Select(ordinary, sum, special)), tail)
    }

    pub(super) fn log(&mut self, x: Ref) -> Ref {
        let (value, _) = self.log_parts(x);
        emit!(self, Select(Lt(x, 0.0), { f64::NAN }, value))
    }

    pub(super) fn log1p(&mut self, x: Ref) -> Ref {
        let sum = emit!(self, Add(1.0, x));
        let correction = emit!(self, Div(Sub(x, Sub(sum, 1.0)), sum));
        emit!(self, Add({ self.log(sum) }, And(Eq(correction, correction), correction)))
    }

    pub(super) fn pow(&mut self, base: Ref, power: Ref) -> Ref {
        let (log, log_tail) = self.log_parts(base);
        let y = emit!(self, Mul(power, log));
        let y_tail = emit!(self, Fma(power, log_tail, Fms(power, log, y)));
        let magnitude = self.exp_with_tail(y, Some(y_tail));
        let is_one = emit!(self, Or(Eq(power, 0.0), Eq({ self.abs(base) }, 1.0)));
        let magnitude = emit!(self, Select(is_one, 1.0, magnitude));
        let half = emit!(self, Mul(power, 0.5));
        let whole = emit!(self, Eq(Floor(power), power));
        let odd = emit!(self, And(whole, Ne(Floor(half), half)));
        let value = emit!(self, Or(magnitude, And(And(odd, { self.bits(SIGN) }), base)));
        let negative = emit!(self, And(Lt(base, 0.0), Lt({ f64::NEG_INFINITY }, base)));
        emit!(self, Select(AndNot(whole, negative), { f64::NAN }, value))
    }

    /// sin(x + `quarters` π/2), for |x| up to `LARGE_ANGLE`.
    fn shifted_sine(&mut self, x: Ref, quarters: f64) -> Ref {
        let rounded = emit!(self, Fma(x, FRAC_2_PI, ROUNDER));
        let n = emit!(self, Sub(rounded, ROUNDER));
        let r = FRAC_PI_2_PARTS.iter().fold(x, |r, &part| emit!(self, Fnma(n, part, r)));
        let z = emit!(self, Mul(r, r));
        let sine = emit!(self, Fma(Mul(r, z), { self.polynomial(z, &SIN) }, r));
        let cosine = emit!(self, Fma(z, { self.polynomial(z, &COS) }, 1.0));
        // The low bits of n, moved into an exponent, where comparisons can see them.
        let quadrant = match quarters {
            0.0 => emit!(self, ShiftLeft(rounded)),
            _ => emit!(self, ShiftLeft(Add(rounded, quarters))),
        };
        let [swapped, flipped] = [1, 2]
            .map(|bit| emit!(self, Ne(And(quadrant, { self.bits(bit << MANTISSA_BITS) }), 0.0)));
        emit!(self, Xor(Select(swapped, cosine, sine), And(flipped, { self.bits(SIGN) })))
    }

    pub(super) fn trigonometric(&mut self, op: Op, x: Ref) -> Ref {
        let value = match op {
            Op::Sin => self.shifted_sine(x, 0.0),
            Op::Cos => self.shifted_sine(x, 1.0),
            _ => emit!(self, Div({ self.shifted_sine(x, 0.0) }, { self.shifted_sine(x, 1.0) })),
        };
        self.patched(op, x, value, LARGE_ANGLE)
    }

    /// atan |x| = angle + atan r, about the nearest angle of 0, π/4 and π/2.
    pub(super) fn atan(&mut self, x: Ref) -> Ref {
        let size = self.abs(x);
        let middle = emit!(self, Lt({ SQRT_2 - 1.0 }, size));
        let steep = emit!(self, Lt({ SQRT_2 + 1.0 }, size));
        let numerator = emit!(self, Select(steep, { -1.0 }, Select(middle, Sub(size, 1.0), size)));
        let denominator = emit!(self, Select(steep, size, Select(middle, Add(size, 1.0), 1.0)));
        let r = emit!(self, Div(numerator, denominator));
        let z = emit!(self, Mul(r, r));
        let angle = emit!(self, Select(steep, FRAC_PI_2, And(middle, FRAC_PI_4)));
        let value = emit!(self, Add(angle, Fma(Mul(r, z), { self.polynomial(z, &ATAN) }, r)));
        self.signed_like(value, x)
    }

    /// `value`, or the library's `op(x)` where |x| is beyond `limit`.
    fn patched(&mut self, op: Op, x: Ref, value: Ref, limit: f64) -> Ref {
        let beyond = emit!(self, Lt(limit, { self.abs(x) }));
        self.apply(Prim::Patch(op), &[x, value, beyond])
    }
}
