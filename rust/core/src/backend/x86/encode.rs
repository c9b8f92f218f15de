//! Chooses and encodes the instructions for primitives on given registers and addresses.

use crate::backend::call_library;
use crate::error::{Error, Result};
use crate::tape::plan::STREAMS;
use crate::tape::table::Table;
use crate::tape::{MANTISSA_BITS, Prim};
use iced_x86::Code::*;
use iced_x86::Register::{self, *};
use iced_x86::{Code, Encoder, IcedError, Instruction, MemoryOperand};
use std::option::Option::None;

/// A vector register's number.
pub(super) type Reg = usize;

const FRAME: Register = RDI;
const TURNS: Register = RDX;
const POINTERS: [Register; STREAMS] = [RCX, R8, R9, R10, R11, RBX, RBP, R12, R13, R14, R15];
const CALLEE_SAVED: [Register; 6] = [RBX, RBP, R12, R13, R14, R15];
const CALLER_SAVED: [Register; 7] = [FRAME, TURNS, RCX, R8, R9, R10, R11];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Place {
    Reg(Reg),
    Frame(usize),
    /// One number of the frame, for all lanes.
    Splat(usize),
    Stream {
        stream: usize,
        offset: usize,
        splat: bool,
    },
}

/// Which of an instruction's three operands holds each argument of a primitive: 0 is the
/// register that it overwrites, 1 another register, 2 a register or memory.
pub(super) type Roles = [usize; 3];

/// One operation in its four forms: VEX scalar, VEX 256 bits, EVEX scalar, EVEX 512 bits.
type Forms = [Code; 4];

#[rustfmt::skip]
mod forms {
    use super::Forms;
    use iced_x86::Code::*;
    pub const ADD: Forms = [VEX_Vaddsd_xmm_xmm_xmmm64, VEX_Vaddpd_ymm_ymm_ymmm256, EVEX_Vaddsd_xmm_k1z_xmm_xmmm64_er, EVEX_Vaddpd_zmm_k1z_zmm_zmmm512b64_er];
    pub const SUB: Forms = [VEX_Vsubsd_xmm_xmm_xmmm64, VEX_Vsubpd_ymm_ymm_ymmm256, EVEX_Vsubsd_xmm_k1z_xmm_xmmm64_er, EVEX_Vsubpd_zmm_k1z_zmm_zmmm512b64_er];
    pub const MUL: Forms = [VEX_Vmulsd_xmm_xmm_xmmm64, VEX_Vmulpd_ymm_ymm_ymmm256, EVEX_Vmulsd_xmm_k1z_xmm_xmmm64_er, EVEX_Vmulpd_zmm_k1z_zmm_zmmm512b64_er];
    pub const DIV: Forms = [VEX_Vdivsd_xmm_xmm_xmmm64, VEX_Vdivpd_ymm_ymm_ymmm256, EVEX_Vdivsd_xmm_k1z_xmm_xmmm64_er, EVEX_Vdivpd_zmm_k1z_zmm_zmmm512b64_er];
    pub const MIN: Forms = [VEX_Vminsd_xmm_xmm_xmmm64, VEX_Vminpd_ymm_ymm_ymmm256, EVEX_Vminsd_xmm_k1z_xmm_xmmm64_sae, EVEX_Vminpd_zmm_k1z_zmm_zmmm512b64_sae];
    pub const MAX: Forms = [VEX_Vmaxsd_xmm_xmm_xmmm64, VEX_Vmaxpd_ymm_ymm_ymmm256, EVEX_Vmaxsd_xmm_k1z_xmm_xmmm64_sae, EVEX_Vmaxpd_zmm_k1z_zmm_zmmm512b64_sae];
    pub const SQRT: Forms = [VEX_Vsqrtsd_xmm_xmm_xmmm64, VEX_Vsqrtpd_ymm_ymmm256, EVEX_Vsqrtsd_xmm_k1z_xmm_xmmm64_er, EVEX_Vsqrtpd_zmm_k1z_zmmm512b64_er];
    pub const ROUND: Forms = [VEX_Vroundpd_xmm_xmmm128_imm8, VEX_Vroundpd_ymm_ymmm256_imm8, EVEX_Vrndscalepd_xmm_k1z_xmmm128b64_imm8, EVEX_Vrndscalepd_zmm_k1z_zmmm512b64_imm8_sae];
    pub const COMPARE: Forms = [VEX_Vcmpsd_xmm_xmm_xmmm64_imm8, VEX_Vcmppd_ymm_ymm_ymmm256_imm8, EVEX_Vcmpsd_kr_k1_xmm_xmmm64_imm8_sae, EVEX_Vcmppd_kr_k1_zmm_zmmm512b64_imm8_sae];
    pub const AND: Forms = [VEX_Vandpd_xmm_xmm_xmmm128, VEX_Vandpd_ymm_ymm_ymmm256, EVEX_Vandpd_xmm_k1z_xmm_xmmm128b64, EVEX_Vandpd_zmm_k1z_zmm_zmmm512b64];
    pub const AND_NOT: Forms = [VEX_Vandnpd_xmm_xmm_xmmm128, VEX_Vandnpd_ymm_ymm_ymmm256, EVEX_Vandnpd_xmm_k1z_xmm_xmmm128b64, EVEX_Vandnpd_zmm_k1z_zmm_zmmm512b64];
    pub const OR: Forms = [VEX_Vorpd_xmm_xmm_xmmm128, VEX_Vorpd_ymm_ymm_ymmm256, EVEX_Vorpd_xmm_k1z_xmm_xmmm128b64, EVEX_Vorpd_zmm_k1z_zmm_zmmm512b64];
    pub const XOR: Forms = [VEX_Vxorpd_xmm_xmm_xmmm128, VEX_Vxorpd_ymm_ymm_ymmm256, EVEX_Vxorpd_xmm_k1z_xmm_xmmm128b64, EVEX_Vxorpd_zmm_k1z_zmm_zmmm512b64];
    pub const INT_ADD: Forms = [VEX_Vpaddq_xmm_xmm_xmmm128, VEX_Vpaddq_ymm_ymm_ymmm256, EVEX_Vpaddq_xmm_k1z_xmm_xmmm128b64, EVEX_Vpaddq_zmm_k1z_zmm_zmmm512b64];
    pub const SHIFT_LEFT: Forms = [VEX_Vpsllq_xmm_xmm_imm8, VEX_Vpsllq_ymm_ymm_imm8, EVEX_Vpsllq_xmm_k1z_xmmm128b64_imm8, EVEX_Vpsllq_zmm_k1z_zmmm512b64_imm8];
    pub const SHIFT_RIGHT: Forms = [VEX_Vpsrlq_xmm_xmm_imm8, VEX_Vpsrlq_ymm_ymm_imm8, EVEX_Vpsrlq_xmm_k1z_xmmm128b64_imm8, EVEX_Vpsrlq_zmm_k1z_zmmm512b64_imm8];
    pub const SELECT: Forms = [VEX_Vblendvpd_xmm_xmm_xmmm128_xmm, VEX_Vblendvpd_ymm_ymm_ymmm256_ymm, EVEX_Vpternlogq_xmm_k1z_xmm_xmmm128b64_imm8, EVEX_Vpternlogq_zmm_k1z_zmm_zmmm512b64_imm8];
    pub const MOVE: Forms = [VEX_Vmovapd_xmm_xmmm128, VEX_Vmovapd_ymm_ymmm256, EVEX_Vmovapd_xmm_k1z_xmmm128, EVEX_Vmovapd_zmm_k1z_zmmm512];
    pub const LOAD: Forms = [VEX_Vmovsd_xmm_m64, VEX_Vmovupd_ymm_ymmm256, EVEX_Vmovsd_xmm_k1z_m64, EVEX_Vmovupd_zmm_k1z_zmmm512];
    pub const SPLAT: Forms = [VEX_Vmovsd_xmm_m64, VEX_Vbroadcastsd_ymm_m64, EVEX_Vmovsd_xmm_k1z_m64, EVEX_Vbroadcastsd_zmm_k1z_xmmm64];
    pub const STORE: Forms = [VEX_Vmovsd_m64_xmm, VEX_Vmovupd_ymmm256_ymm, EVEX_Vmovsd_m64_k1_xmm, EVEX_Vmovupd_zmmm512_k1z_zmm];
    /// By the operand that holds the addend: the 231, 132 and 213 forms.
    pub const FMA: [Forms; 3] = [
        [VEX_Vfmadd231sd_xmm_xmm_xmmm64, VEX_Vfmadd231pd_ymm_ymm_ymmm256, EVEX_Vfmadd231sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfmadd231pd_zmm_k1z_zmm_zmmm512b64_er],
        [VEX_Vfmadd132sd_xmm_xmm_xmmm64, VEX_Vfmadd132pd_ymm_ymm_ymmm256, EVEX_Vfmadd132sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfmadd132pd_zmm_k1z_zmm_zmmm512b64_er],
        [VEX_Vfmadd213sd_xmm_xmm_xmmm64, VEX_Vfmadd213pd_ymm_ymm_ymmm256, EVEX_Vfmadd213sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfmadd213pd_zmm_k1z_zmm_zmmm512b64_er],
    ];
    pub const FNMA: [Forms; 3] = [
        [VEX_Vfnmadd231sd_xmm_xmm_xmmm64, VEX_Vfnmadd231pd_ymm_ymm_ymmm256, EVEX_Vfnmadd231sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfnmadd231pd_zmm_k1z_zmm_zmmm512b64_er],
        [VEX_Vfnmadd132sd_xmm_xmm_xmmm64, VEX_Vfnmadd132pd_ymm_ymm_ymmm256, EVEX_Vfnmadd132sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfnmadd132pd_zmm_k1z_zmm_zmmm512b64_er],
        [VEX_Vfnmadd213sd_xmm_xmm_xmmm64, VEX_Vfnmadd213pd_ymm_ymm_ymmm256, EVEX_Vfnmadd213sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfnmadd213pd_zmm_k1z_zmm_zmmm512b64_er],
    ];
    pub const FMS: [Forms; 3] = [
        [VEX_Vfmsub231sd_xmm_xmm_xmmm64, VEX_Vfmsub231pd_ymm_ymm_ymmm256, EVEX_Vfmsub231sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfmsub231pd_zmm_k1z_zmm_zmmm512b64_er],
        [VEX_Vfmsub132sd_xmm_xmm_xmmm64, VEX_Vfmsub132pd_ymm_ymm_ymmm256, EVEX_Vfmsub132sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfmsub132pd_zmm_k1z_zmm_zmmm512b64_er],
        [VEX_Vfmsub213sd_xmm_xmm_xmmm64, VEX_Vfmsub213pd_ymm_ymm_ymmm256, EVEX_Vfmsub213sd_xmm_k1z_xmm_xmmm64_er, EVEX_Vfmsub213pd_zmm_k1z_zmm_zmmm512b64_er],
    ];
}

/// `Instruction::$with(code, operands…)`, with a register or memory operand after the first `;`.
macro_rules! with_place {
    ($self:ident, $scalar:expr, $with:ident($($before:expr),+; $place:expr $(; $after:expr)?)) => {{
        let instruction = match $place {
            Place::Reg(reg) => Instruction::$with($($before),+, $self.register(reg, $scalar) $(, $after)?),
            memory => Instruction::$with($($before),+, $self.address(memory, !$scalar) $(, $after)?),
        };
        $self.push(instruction)
    }};
}

pub(super) struct Assembly {
    pub avx512: bool,
    width: usize,
    /// The streams that the loop reads or writes.
    used: [bool; STREAMS],
    encoder: Encoder,
    len: usize,
    entry: usize,
    /// Relative jumps to fill in: (end of the instruction, target).
    jumps: Vec<(usize, usize)>,
    error: Option<IcedError>,
}

/// `call_library` follows the platform's convention; generated code follows System V.
unsafe extern "sysv64" fn library(code: u32, area: *mut f64) {
    // SAFETY: generated code passes the three argument vectors in its own frame.
    unsafe { call_library(code, area) }
}

impl Assembly {
    pub fn new(width: usize, avx512: bool, used: [bool; STREAMS]) -> Self {
        let encoder = Encoder::new(64);
        Self { avx512, width, used, encoder, len: 0, entry: 0, jumps: Vec::new(), error: None }
    }

    pub fn registers(&self) -> usize {
        if self.avx512 { 32 } else { 16 }
    }

    /// The code and the offset of its entry point.
    pub fn finish(mut self) -> Result<(Vec<u8>, usize)> {
        if let Some(error) = self.error {
            return Err(Error::Codegen(error.to_string()));
        }
        let mut bytes = self.encoder.take_buffer();
        for (end, target) in self.jumps {
            let distance = (target as isize - end as isize) as i32;
            bytes[end - 4..end].copy_from_slice(&distance.to_le_bytes());
        }
        Ok((bytes, self.entry))
    }

    fn push(&mut self, instruction: std::result::Result<Instruction, IcedError>) {
        match instruction.and_then(|i| self.encoder.encode(&i, self.len as u64)) {
            Ok(len) => self.len += len,
            Err(error) => self.error = Some(error),
        }
    }

    fn code(&self, forms: Forms, scalar: bool) -> Code {
        forms[2 * usize::from(self.avx512) + usize::from(!scalar)]
    }

    fn register(&self, reg: Reg, scalar: bool) -> Register {
        let first = match (scalar, self.avx512) {
            (true, _) => XMM0,
            (false, false) => YMM0,
            (false, true) => ZMM0,
        };
        first + reg as u32
    }

    fn address(&self, place: Place, may_broadcast: bool) -> MemoryOperand {
        let (base, offset, splat) = match place {
            Place::Frame(slot) => (FRAME, slot, false),
            Place::Splat(slot) => (FRAME, slot, true),
            Place::Stream { stream, offset, splat } => (POINTERS[stream], offset, splat),
            Place::Reg(_) => unreachable!("a register has no address"),
        };
        let mut operand = MemoryOperand::with_base_displ(base, (offset * size_of::<f64>()) as i64);
        operand.is_broadcast = splat && may_broadcast;
        operand
    }

    /// Whether `prim` can take its last operand straight from memory at `place`.
    pub fn reads_directly(&self, prim: Prim, place: Place, read_only: bool) -> bool {
        use Prim::*;
        match (self.width, place) {
            // Bit operations read 16 bytes: past a stream's end, or across a recent store.
            (1, _) => read_only || !matches!(prim, And | AndNot | Or | Xor | IntAdd | Select),
            (_, Place::Splat(_) | Place::Stream { splat: true, .. }) => self.avx512,
            _ => true,
        }
    }

    pub fn load(&mut self, target: Reg, from: Place) {
        let scalar = self.width == 1;
        let register = self.register(target, scalar);
        let forms = match from {
            Place::Reg(source) if source == target => return,
            Place::Reg(source) => {
                let code = self.code(forms::MOVE, scalar);
                return self.push(Instruction::with2(
                    code,
                    register,
                    self.register(source, scalar),
                ));
            }
            Place::Splat(_) | Place::Stream { splat: true, .. } => forms::SPLAT,
            _ => forms::LOAD,
        };
        self.push(Instruction::with2(
            self.code(forms, scalar),
            register,
            self.address(from, false),
        ));
    }

    pub fn store(&mut self, to: Place, source: Reg) {
        let scalar = self.width == 1 || matches!(to, Place::Stream { splat: true, .. });
        let (code, register) = (self.code(forms::STORE, scalar), self.register(source, scalar));
        self.push(Instruction::with2(code, self.address(to, false), register));
    }

    /// A primitive of one or two arguments; `b` is ignored if it has one.
    pub fn simple(&mut self, prim: Prim, target: Reg, a: Reg, b: Place, uniform: bool) {
        // The divider takes twice as long over a vector, so equal lanes are divided once.
        let scalar = self.width == 1 || (uniform && matches!(prim, Prim::Div | Prim::Sqrt));
        let (out, a) = (self.register(target, scalar), self.register(a, scalar));
        let forms = match prim {
            Prim::Insert(lane) => return self.insert(out, a, b, lane),
            Prim::Straddle => {
                let code = VEX_Vperm2f128_ymm_ymm_ymmm256_imm8;
                return with_place!(self, false, with4(code, out, a; b; 0x21u32));
            }
            Prim::Weave => {
                let code = VEX_Vshufpd_ymm_ymm_ymmm256_imm8;
                return with_place!(self, false, with4(code, out, a; b; 0b0101u32));
            }
            Prim::Add => forms::ADD,
            Prim::Sub => forms::SUB,
            Prim::Mul => forms::MUL,
            Prim::Div => forms::DIV,
            Prim::Min => forms::MIN,
            Prim::Max => forms::MAX,
            Prim::And => forms::AND,
            Prim::AndNot => forms::AND_NOT,
            Prim::Or => forms::OR,
            Prim::Xor => forms::XOR,
            Prim::IntAdd => forms::INT_ADD,
            Prim::Sqrt => forms::SQRT,
            Prim::Floor | Prim::Rint => forms::ROUND,
            Prim::ShiftLeft => forms::SHIFT_LEFT,
            Prim::ShiftRight => forms::SHIFT_RIGHT,
            Prim::Lt | Prim::Le | Prim::Eq | Prim::Ne => forms::COMPARE,
            _ => unreachable!("{prim:?} is not simple"),
        };
        let code = self.code(forms, scalar);
        let immediate: u32 = match prim {
            Prim::ShiftLeft | Prim::ShiftRight => MANTISSA_BITS,
            Prim::Rint => 8,
            Prim::Floor => 9,
            Prim::Lt => 0x11,
            Prim::Le => 0x12,
            Prim::Ne => 4,
            _ => 0,
        };
        match prim {
            Prim::Sqrt if scalar => self.push(Instruction::with3(code, out, a, a)),
            Prim::Sqrt => self.push(Instruction::with2(code, out, a)),
            _ if prim.arity() == 1 => self.push(Instruction::with3(code, out, a, immediate)),
            _ if forms == forms::COMPARE && self.avx512 => {
                with_place!(self, scalar, with4(code, K1, a; b; immediate));
                let expand = if scalar { EVEX_Vpmovm2q_xmm_kr } else { EVEX_Vpmovm2q_zmm_kr };
                self.push(Instruction::with2(expand, out, K1));
            }
            _ if forms == forms::COMPARE => {
                with_place!(self, scalar, with4(code, out, a; b; immediate))
            }
            _ => with_place!(self, scalar, with3(code, out, a; b)),
        }
        if scalar && self.width > 1 {
            let code = if self.avx512 {
                EVEX_Vbroadcastsd_zmm_k1z_xmmm64
            } else {
                VEX_Vbroadcastsd_ymm_xmm
            };
            self.push(Instruction::with2(code, self.register(target, false), out));
        }
    }

    fn insert(&mut self, target: Register, vector: Register, scalar: Place, lane: u8) {
        if !self.avx512 {
            let code = VEX_Vblendpd_ymm_ymm_ymmm256_imm8;
            return with_place!(self, false, with4(code, target, vector; scalar; 1u32 << lane));
        }
        self.push(Instruction::with2(Mov_r32_imm32, EAX, 1u32 << lane));
        self.push(Instruction::with2(VEX_Kmovb_kr_r32, K1, EAX));
        let code = EVEX_Vblendmpd_zmm_k1z_zmm_zmmm512b64;
        let blend = match scalar {
            Place::Reg(reg) => Instruction::with3(code, target, vector, self.register(reg, false)),
            memory => Instruction::with3(code, target, vector, self.address(memory, true)),
        };
        self.push(blend.map(|mut blend| {
            blend.set_op_mask(K1);
            blend
        }));
    }

    /// A multiply-add, or an AVX-512 select, which overwrites one of its arguments.
    pub fn overwriting(&mut self, prim: Prim, roles: Roles, first: Reg, second: Reg, third: Place) {
        let scalar = self.width == 1;
        let (first, second) = (self.register(first, scalar), self.register(second, scalar));
        let forms = match prim {
            Prim::Fma => forms::FMA[roles[2]],
            Prim::Fnma => forms::FNMA[roles[2]],
            Prim::Fms => forms::FMS[roles[2]],
            _ => {
                // The truth tables of the three operands, combined as the select combines them.
                let [mask, yes, no] = roles.map(|role| [0xf0u32, 0xcc, 0xaa][role]);
                let (code, table) = (self.code(forms::SELECT, scalar), (mask & yes) | (!mask & no));
                return with_place!(self, scalar, with4(code, first, second; third; table));
            }
        };
        let code = self.code(forms, scalar);
        with_place!(self, scalar, with3(code, first, second; third));
    }

    /// The select of AVX2.
    pub fn blend(&mut self, target: Reg, mask: Reg, yes: Place, no: Reg) {
        let scalar = self.width == 1;
        let [target, mask, no] = [target, mask, no].map(|reg| self.register(reg, scalar));
        let code = self.code(forms::SELECT, scalar);
        with_place!(self, scalar, with4(code, target, no; yes; mask));
    }

    /// If the lanes of `index` may differ, they go one by one through the frame at `scratch`.
    pub fn gather(&mut self, table: &Table, target: Reg, index: Reg, scratch: Option<usize>) {
        let (base, offset) = match *table {
            Table::Constant(ref numbers) => {
                self.push(Instruction::with2(Mov_r64_imm64, RSI, numbers.values().as_ptr() as u64));
                (RSI, 0)
            }
            Table::Stream { stream, offset, .. } => (POINTERS[stream], offset),
        };
        let element = |lane: usize| {
            let bytes = ((offset + lane) * size_of::<f64>()) as i64;
            MemoryOperand::with_base_index_scale_displ_size(base, RAX, 8, bytes, 8)
        };
        let Some(scratch) = scratch.filter(|_| self.width > 1) else {
            self.find_element(table, Place::Reg(index));
            let forms = if table.is_varying() { forms::LOAD } else { forms::SPLAT };
            let (code, target) =
                (self.code(forms, self.width == 1), self.register(target, self.width == 1));
            return self.push(Instruction::with2(code, target, element(0)));
        };
        self.store(Place::Frame(scratch), index);
        for lane in 0..self.width {
            let (slot, own) =
                (Place::Frame(scratch + lane), lane * usize::from(table.is_varying()));
            self.find_element(table, slot);
            self.push(Instruction::with2(Mov_r64_rm64, RAX, element(own)));
            self.push(Instruction::with2(Mov_rm64_r64, self.address(slot, false), RAX));
        }
        self.load(target, Place::Frame(scratch));
    }

    /// Leaves in `RAX` how many numbers precede the element for an index. A NaN or a huge number
    /// converts to -2⁶³, so as unsigned all that are out of range are above the last.
    fn find_element(&mut self, table: &Table, index: Place) {
        let code =
            if self.avx512 { EVEX_Vcvttsd2si_r64_xmmm64_sae } else { VEX_Vcvttsd2si_r64_xmmm64 };
        with_place!(self, true, with2(code, RAX; index));
        let last = table.len() as u32 - 1;
        self.push(Instruction::with2(Cmp_RAX_imm32, RAX, last as i32));
        let in_range = self.jump(Jbe_rel32_64, 0);
        self.push(Instruction::with2(Mov_r32_imm32, EAX, last));
        self.land(in_range);
        if table.is_varying() {
            self.push(Instruction::with3(Imul_r64_rm64_imm32, RAX, RAX, table.pitch() as i32));
        }
    }

    /// Emits a jump and returns its number, for `land`.
    fn jump(&mut self, code: Code, target: usize) -> usize {
        self.push(Instruction::with_branch(code, 0));
        self.jumps.push((self.len, target));
        self.jumps.len() - 1
    }

    pub fn land(&mut self, jump: usize) {
        self.jumps[jump].1 = self.len;
    }

    pub fn skip_if_clear(&mut self, mask: Reg) -> usize {
        let scalar = self.width == 1;
        let mask = self.register(mask, scalar);
        if self.avx512 {
            let code = if scalar { EVEX_Vpmovq2m_kr_xmm } else { EVEX_Vpmovq2m_kr_zmm };
            self.push(Instruction::with2(code, K1, mask));
            self.push(Instruction::with2(VEX_Kmovb_r32_kr, EAX, K1));
        } else {
            let code = if scalar { VEX_Vmovmskpd_r32_xmm } else { VEX_Vmovmskpd_r32_ymm };
            self.push(Instruction::with2(code, EAX, mask));
        }
        self.push(Instruction::with2(Test_EAX_imm32, EAX, (1 << self.width) - 1));
        self.jump(Je_rel32_64, 0)
    }

    /// Makes this turn the last if any lane of `mask` is set, and notes how many that leaves undone.
    pub fn exit_if_set(&mut self, mask: Reg) {
        let onward = self.skip_if_clear(mask);
        self.push(Instruction::with1(Dec_rm64, TURNS));
        self.push(Instruction::with2(Mov_rm64_r64, MemoryOperand::with_base(RSP), TURNS));
        self.push(Instruction::with2(Mov_rm64_imm32, TURNS, 1));
        self.land(onward);
    }

    /// The routine at offset 0 that `call` uses. It keeps every register but `RAX` and `RSI`,
    /// saving the vectors in the frame behind the three arguments at `area`.
    pub fn library_routine(&mut self, area: usize) {
        let width = self.width;
        let saved = move |reg: Reg| Place::Frame(area + (3 + reg) * width);
        (0..self.registers()).for_each(|reg| self.store(saved(reg), reg));
        for register in CALLER_SAVED {
            self.push(Instruction::with1(Push_r64, register));
        }
        // Two return addresses, seven pushes on entry and seven here leave the stack aligned.
        self.push(Instruction::with2(Lea_r64_m, RSI, self.address(Place::Frame(area), false)));
        self.push(Instruction::with2(Mov_r32_rm32, EDI, EAX));
        self.push(Instruction::with2(Mov_r64_imm64, RAX, library as *const () as u64));
        self.push(Ok(Instruction::with(VEX_Vzeroupper)));
        self.push(Instruction::with1(Call_rm64, RAX));
        for register in CALLER_SAVED.into_iter().rev() {
            self.push(Instruction::with1(Pop_r64, register));
        }
        (0..self.registers()).for_each(|reg| self.load(reg, saved(reg)));
        self.push(Ok(Instruction::with(Retnq)));
    }

    pub fn call(&mut self, code: u32) {
        self.push(Instruction::with2(Mov_r32_imm32, EAX, code));
        self.jump(Call_rel32_64, 0);
    }

    pub fn enter(&mut self) {
        self.entry = self.len;
        for register in CALLEE_SAVED {
            self.push(Instruction::with1(Push_r64, register));
        }
        // The top of the stack holds the result: the turns that an exit has left undone.
        self.push(Instruction::with1(Pushq_imm8, 0));
        let used = self.used;
        for (stream, register) in POINTERS.into_iter().enumerate().filter(|&(i, _)| used[i]) {
            let pointer = MemoryOperand::with_base_displ(RSI, (stream * size_of::<usize>()) as i64);
            self.push(Instruction::with2(Mov_r64_rm64, register, pointer));
        }
    }

    /// Returns the offset of the loop's first instruction, on a cache line of its own.
    pub fn start_loop(&mut self) -> usize {
        let padding = self.jump(Jmp_rel32_64, 0);
        while !self.len.is_multiple_of(64) {
            self.push(Ok(Instruction::with(Nopd)));
        }
        self.land(padding);
        self.len
    }

    pub fn end_loop(&mut self, start: usize, strides: &[isize; STREAMS]) {
        for (register, &stride) in POINTERS.into_iter().zip(strides).filter(|(_, s)| **s != 0) {
            let bytes = (stride * size_of::<f64>() as isize) as i32;
            self.push(Instruction::with2(Add_rm64_imm32, register, bytes));
        }
        // Skylake does not cache the decoding of a jump that touches a 32-byte boundary.
        while self.len % 32 + 9 >= 32 {
            self.push(Ok(Instruction::with(Nopd)));
        }
        self.push(Instruction::with1(Dec_rm64, TURNS));
        self.jump(Jne_rel32_64, start);
    }

    pub fn leave(&mut self) {
        self.push(Instruction::with1(Pop_r64, RAX));
        for register in CALLEE_SAVED.into_iter().rev() {
            self.push(Instruction::with1(Pop_r64, register));
        }
        self.push(Ok(Instruction::with(VEX_Vzeroupper)));
        self.push(Ok(Instruction::with(Retnq)));
    }
}
