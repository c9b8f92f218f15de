//! The portable compiler, for ARM and for x86 without AVX2. Every value is a pair of lanes.

use super::{Loop, call_library, library_code};
use crate::error::{Error, Result};
use crate::tape::plan::STREAMS;
use crate::tape::program::Body;
use crate::tape::table::Table;
use crate::tape::{MANTISSA_BITS, Prim, Ref, Value};
use cranelift_codegen::ir::condcodes::FloatCC;
use cranelift_codegen::ir::types::{F64, F64X2, I32, I64, I64X2};
use cranelift_codegen::ir::{self, AbiParam, Endianness, InstBuilder, MemFlagsData};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};
use std::sync::Mutex;

pub(super) const WIDTH: usize = 2;
/// So many carried values may stay in registers, which leaves six for temporaries. Cranelift would
/// copy each of the others from one place on its stack to another in every turn.
const IN_REGISTERS: usize = if cfg!(target_arch = "aarch64") { 26 } else { 10 };

type Entry = unsafe extern "C" fn(*mut f64, *const *mut f64, usize) -> usize;

pub(super) struct Compiled {
    entry: Entry,
    frame_len: usize,
    /// Never locked: the mutex only makes the owner of the code shareable.
    _code: Mutex<Code>,
}

/// A dropped `JITModule` would leak its code.
struct Code(Option<JITModule>);

impl Drop for Code {
    fn drop(&mut self) {
        if let Some(module) = self.0.take() {
            // SAFETY: the only pointer to the code is in the `Compiled` being dropped.
            unsafe { module.free_memory() };
        }
    }
}

impl Loop for Compiled {
    fn frame_len(&self) -> usize {
        self.frame_len
    }

    unsafe fn run(&self, frame: &mut [f64], streams: &[*mut f64; STREAMS], turns: usize) -> usize {
        // SAFETY: the code touches only the frame and the streams, which the caller vouches for.
        unsafe { (self.entry)(frame.as_mut_ptr(), streams.as_ptr(), turns) }
    }
}

fn failure(error: impl ToString) -> Error {
    Error::Codegen(error.to_string())
}

/// What Cranelift calls on a processor that lacks the instruction.
mod fallback {
    pub extern "C" fn fma(a: f64, b: f64, c: f64) -> f64 {
        a.mul_add(b, c)
    }
    pub extern "C" fn floor(a: f64) -> f64 {
        a.floor()
    }
    pub extern "C" fn nearbyint(a: f64) -> f64 {
        a.round_ties_even()
    }
}

pub(super) fn compile(body: &Body) -> Result<Compiled> {
    let flags = [
        ("enable_verifier", if cfg!(debug_assertions) { "true" } else { "false" }),
        ("enable_probestack", "true"),
        ("probestack_strategy", "inline"),
    ];
    let mut jit = JITBuilder::with_flags(&flags, default_libcall_names()).map_err(failure)?;
    jit.symbol("fma", fallback::fma as *const u8)
        .symbol("floor", fallback::floor as *const u8)
        .symbol("nearbyint", fallback::nearbyint as *const u8);
    let mut code = Code(None);
    let module = code.0.insert(JITModule::new(jit));
    let mut context = module.make_context();
    context.func.signature.params = vec![AbiParam::new(I64); 3];
    context.func.signature.returns = vec![AbiParam::new(I64)];
    let mut library = module.make_signature();
    library.params = vec![AbiParam::new(I32), AbiParam::new(I64)];

    let mut scratch = FunctionBuilderContext::new();
    let mut builder = FunctionBuilder::new(&mut context.func, &mut scratch);
    let library = builder.import_signature(library);
    let entry = builder.create_block();
    builder.append_block_params_for_function_params(entry);
    builder.switch_to_block(entry);
    let [frame, table, turns] = [0, 1, 2].map(|i| builder.block_params(entry)[i]);
    let mut translator = Translator { builder, body, frame, library };
    translator.whole_loop(table, turns);
    translator.builder.seal_all_blocks();
    translator.builder.finalize(module.target_config());

    let id = module.declare_anonymous_function(&context.func.signature).map_err(failure)?;
    module.define_function(id, &mut context).map_err(failure)?;
    module.finalize_definitions().map_err(failure)?;
    // SAFETY: the function was declared with three integer arguments and an integer result, in
    // the native convention.
    let entry =
        unsafe { std::mem::transmute::<*const u8, Entry>(module.get_finalized_function(id)) };
    Ok(Compiled { entry, frame_len: body.scratch + 3 * WIDTH, _code: Mutex::new(code) })
}

struct Translator<'a> {
    builder: FunctionBuilder<'a>,
    body: &'a Body,
    frame: ir::Value,
    library: ir::SigRef,
}

const MEMORY: MemFlagsData = MemFlagsData::new().with_notrap();

fn bytes(offset: usize) -> i32 {
    (offset * size_of::<f64>()) as i32
}

/// For each value that is carried in memory: the value after which it can be replaced, its
/// successor and its slot. They come in that order.
fn hand_overs(body: &Body) -> Vec<(Ref, Ref, usize)> {
    let mut last_use = Vec::from_iter(0..body.values.len());
    for (index, value) in body.values.iter().enumerate() {
        value.args().iter().for_each(|&arg| last_use[arg] = index);
    }
    let due = |&(old, new): &(Ref, Ref)| match body.values[old] {
        Value::Carried(slot) => Some((last_use[old].max(new), new, slot)),
        _ => None,
    };
    let mut found = Vec::from_iter(body.updates.iter().skip(IN_REGISTERS).filter_map(due));
    found.sort_unstable();
    found
}

impl Translator<'_> {
    fn whole_loop(&mut self, table: ir::Value, turns: ir::Value) {
        let body = self.body;
        let remaining = self.builder.declare_var(I64);
        self.builder.def_var(remaining, turns);
        let pointers: [_; STREAMS] = std::array::from_fn(|stream| {
            let variable = self.builder.declare_var(I64);
            let pointer = self.builder.ins().load(I64, MEMORY, table, bytes(stream));
            self.builder.def_var(variable, pointer);
            variable
        });
        let mut carried = vec![None; body.values.len()];
        for &(old, _) in body.updates.iter().take(IN_REGISTERS) {
            if let Value::Carried(slot) = body.values[old] {
                let (variable, start) = (self.builder.declare_var(F64X2), self.slot(slot));
                self.builder.def_var(variable, start);
                carried[old] = Some((variable, slot));
            }
        }
        let (turn, exit) = (self.builder.create_block(), self.builder.create_block());
        self.builder.ins().jump(turn, &[]);
        self.builder.switch_to_block(turn);

        let streams = pointers.map(|variable| self.builder.use_var(variable));
        let mut values: Vec<_> = (carried.iter())
            .map(|entry| entry.map(|(variable, _)| self.builder.use_var(variable)))
            .collect();
        self.turn(&mut values, &streams);
        for &(old, new) in &body.updates {
            if let (Some((variable, _)), Some(value)) = (carried[old], values[new]) {
                self.builder.def_var(variable, value);
            }
        }
        for stream in (0..STREAMS).filter(|&stream| body.strides[stream] != 0) {
            let step = (body.strides[stream] * size_of::<f64>() as isize) as i64;
            let next = self.builder.ins().iadd_imm_s(streams[stream], step);
            self.builder.def_var(pointers[stream], next);
        }
        let left = self.builder.use_var(remaining);
        let left = self.builder.ins().iadd_imm_s(left, -1);
        self.builder.def_var(remaining, left);
        if let Some(mask) = body.exit.and_then(|mask| values[mask]) {
            let (mask, onward) = (self.cast(I64X2, mask), self.builder.create_block());
            let any = self.builder.ins().vany_true(mask);
            self.builder.ins().brif(any, exit, &[], onward, &[]);
            self.builder.switch_to_block(onward);
        }
        self.builder.ins().brif(left, turn, &[], exit, &[]);

        self.builder.switch_to_block(exit);
        for &(variable, slot) in carried.iter().flatten() {
            let value = self.builder.use_var(variable);
            self.builder.ins().store(MEMORY, value, self.frame, bytes(slot));
        }
        self.builder.ins().return_(&[left]);
    }

    /// Computes the values. Each goes to memory as soon as it can, and so frees its register.
    fn turn(&mut self, values: &mut [Option<ir::Value>], streams: &[ir::Value; STREAMS]) {
        let body = self.body;
        let mut writes = body.writes.clone();
        writes.sort_by_key(|write| write.value);
        let mut writes = writes.into_iter().peekable();
        let mut hand_overs = hand_overs(body).into_iter().peekable();
        for (index, value) in body.values.iter().enumerate() {
            if let Value::Apply(prim, _) = *value {
                let args: Vec<_> = (value.args().iter())
                    .map(|&arg| values[arg].unwrap_or_else(|| self.load(arg, streams)))
                    .collect();
                values[index] = Some(match prim {
                    Prim::Gather(table) => self.gather(table as usize, args[0], streams),
                    _ => self.primitive(prim, &args, !body.varying[index]),
                });
            }
            while let Some(write) = writes.next_if(|write| write.value == index) {
                let mut value = values[index].unwrap_or_else(|| self.load(index, streams));
                if write.scalar {
                    value = self.builder.ins().extractlane(value, 0);
                }
                self.builder.ins().store(MEMORY, value, streams[write.stream], bytes(write.offset));
            }
            while let Some((_, successor, slot)) = hand_overs.next_if(|due| due.0 == index) {
                let value = values[successor].expect("a successor is computed, not loaded");
                self.builder.ins().store(MEMORY, value, self.frame, bytes(slot));
            }
        }
    }

    fn slot(&mut self, slot: usize) -> ir::Value {
        self.builder.ins().load(F64X2, MEMORY, self.frame, bytes(slot))
    }

    /// Values that live in memory are loaded at each use, which spares registers.
    fn load(&mut self, index: usize, streams: &[ir::Value; STREAMS]) -> ir::Value {
        match self.body.values[index] {
            Value::Fixed(slot) | Value::Carried(slot) => self.slot(slot),
            Value::Load { stream, offset, splat } => {
                let kind = if splat { F64 } else { F64X2 };
                let value = self.builder.ins().load(kind, MEMORY, streams[stream], bytes(offset));
                if splat { self.builder.ins().splat(F64X2, value) } else { value }
            }
            other => unreachable!("{other:?} is not in memory"),
        }
    }

    fn gather(&mut self, table: usize, index: ir::Value, streams: &[ir::Value]) -> ir::Value {
        let (table, builder) = (&self.body.tables[table], &mut self.builder);
        let (base, offset) = match *table {
            Table::Constant(ref numbers) => {
                (builder.ins().iconst(I64, numbers.values().as_ptr() as i64), 0)
            }
            Table::Stream { stream, offset, .. } => (streams[stream], offset),
        };
        let last = builder.ins().iconst(I64, table.len() as i64 - 1);
        let minus_one = builder.ins().f64const(-1.0);
        let mut found = index;
        for lane in 0..WIDTH as u8 {
            let index = builder.ins().extractlane(index, lane);
            let whole = builder.ins().fcvt_to_sint_sat(I64, index);
            let is_above = builder.ins().fcmp(FloatCC::GreaterThan, index, minus_one);
            let whole = builder.ins().select(is_above, whole, last);
            let element = builder.ins().umin(whole, last);
            let distance = builder.ins().imul_imm_s(element, i64::from(bytes(table.pitch())));
            let address = builder.ins().iadd(base, distance);
            let offset = offset + if table.is_varying() { usize::from(lane) } else { 0 };
            let value = builder.ins().load(F64, MEMORY, address, bytes(offset));
            found = builder.ins().insertlane(found, value, lane);
        }
        found
    }

    fn cast(&mut self, kind: ir::Type, value: ir::Value) -> ir::Value {
        let flags = MemFlagsData::new().with_endianness(Endianness::Little);
        self.builder.ins().bitcast(kind, flags, value)
    }

    fn compare(&mut self, condition: FloatCC, a: ir::Value, b: ir::Value) -> ir::Value {
        let mask = self.builder.ins().fcmp(condition, a, b);
        self.cast(F64X2, mask)
    }

    fn primitive(&mut self, prim: Prim, args: &[ir::Value], uniform: bool) -> ir::Value {
        let [a, b, c] = [0, 1, 2].map(|i| args[i.min(args.len() - 1)]);
        match prim {
            Prim::Copy => a,
            Prim::Sqrt => self.builder.ins().sqrt(a),
            Prim::Floor => self.builder.ins().floor(a),
            Prim::Rint => self.builder.ins().nearest(a),
            Prim::Add => self.builder.ins().fadd(a, b),
            Prim::Sub => self.builder.ins().fsub(a, b),
            Prim::Mul => self.builder.ins().fmul(a, b),
            Prim::Div => self.builder.ins().fdiv(a, b),
            Prim::Min | Prim::Max => {
                let (low, high) = if prim == Prim::Min { (a, b) } else { (b, a) };
                let mask = self.compare(FloatCC::LessThan, low, high);
                self.builder.ins().bitselect(mask, a, b)
            }
            Prim::Lt => self.compare(FloatCC::LessThan, a, b),
            Prim::Le => self.compare(FloatCC::LessThanOrEqual, a, b),
            Prim::Eq => self.compare(FloatCC::Equal, a, b),
            Prim::Ne => self.compare(FloatCC::NotEqual, a, b),
            Prim::Fma => self.builder.ins().fma(a, b, c),
            Prim::Fnma => {
                let a = self.builder.ins().fneg(a);
                self.builder.ins().fma(a, b, c)
            }
            Prim::Fms => {
                let c = self.builder.ins().fneg(c);
                self.builder.ins().fma(a, b, c)
            }
            Prim::Select => self.builder.ins().bitselect(a, b, c),
            Prim::Lane(lane) => {
                let value = self.builder.ins().extractlane(a, lane);
                self.builder.ins().splat(F64X2, value)
            }
            Prim::Insert(lane) => {
                let value = self.builder.ins().extractlane(b, lane);
                self.builder.ins().insertlane(a, value, lane)
            }
            Prim::Straddle | Prim::Weave => unreachable!("they are for four lanes"),
            Prim::Gather(_) => unreachable!("a gather needs its table"),
            Prim::Call(_) => self.call(prim, args, uniform),
            Prim::Patch(_) => {
                let (rare, rest) = (self.builder.create_block(), self.builder.create_block());
                let result = self.builder.append_block_param(rest, F64X2);
                let mask = self.cast(I64X2, c);
                let any = self.builder.ins().vany_true(mask);
                self.builder.ins().brif(any, rare, &[], rest, &[b.into()]);
                self.builder.set_cold_block(rare);
                self.builder.switch_to_block(rare);
                let patched = self.call(prim, args, uniform);
                self.builder.ins().jump(rest, &[patched.into()]);
                self.builder.switch_to_block(rest);
                result
            }
            Prim::ShiftLeft
            | Prim::ShiftRight
            | Prim::And
            | Prim::AndNot
            | Prim::Or
            | Prim::Xor
            | Prim::IntAdd => {
                let (a, b) = (self.cast(I64X2, a), self.cast(I64X2, b));
                let (ins, shift) = (self.builder.ins(), i64::from(MANTISSA_BITS));
                let bits = match prim {
                    Prim::ShiftLeft => ins.ishl_imm_u(a, shift),
                    Prim::ShiftRight => ins.ushr_imm_u(a, shift),
                    Prim::And => ins.band(a, b),
                    Prim::AndNot => ins.band_not(b, a),
                    Prim::Or => ins.bor(a, b),
                    Prim::Xor => ins.bxor(a, b),
                    _ => ins.iadd(a, b),
                };
                self.cast(F64X2, bits)
            }
        }
    }

    fn call(&mut self, prim: Prim, args: &[ir::Value], uniform: bool) -> ir::Value {
        let area = self.body.scratch;
        for (i, &arg) in args.iter().enumerate() {
            self.builder.ins().store(MEMORY, arg, self.frame, bytes(area + i * WIDTH));
        }
        let code = self.builder.ins().iconst(I32, i64::from(library_code(prim, WIDTH, uniform)));
        let pointer = self.builder.ins().iadd_imm_s(self.frame, i64::from(bytes(area)));
        let callee = self.builder.ins().iconst(I64, call_library as *const () as i64);
        self.builder.ins().call_indirect(self.library, callee, &[code, pointer]);
        self.slot(area)
    }
}
