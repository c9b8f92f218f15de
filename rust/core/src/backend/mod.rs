//! The back ends, which turn a loop body into something that runs. All give the same bits.

mod cranelift;
mod float_mode;
pub(crate) mod interpreter;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use float_mode::{with_subnormals, with_subnormals_as_zero};

use crate::error::{Error, Result};
use crate::graph::Op;
use crate::tape::Prim;
use crate::tape::plan::STREAMS;
use crate::tape::program::Body;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Backend {
    Avx512,
    Avx2,
    Cranelift,
    Interpreter,
}

/// Beyond this many values Cranelift takes longer to compile than most fits to run.
const CRANELIFT_LIMIT: usize = 50_000;

impl Backend {
    /// Those that this processor can run, fastest first.
    pub fn available() -> Vec<Backend> {
        let all = [Self::Avx512, Self::Avx2, Self::Cranelift, Self::Interpreter];
        all.into_iter().filter(|backend| backend.is_available()).collect()
    }

    /// Whether this process may make memory executable. Hardened systems forbid that, and a
    /// process may give up the right at any time.
    pub fn may_compile() -> bool {
        memmap2::MmapMut::map_anon(1).and_then(memmap2::MmapMut::make_exec).is_ok()
    }

    fn is_available(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 | Self::Avx2 => x86::is_available(self == Self::Avx512),
            #[cfg(not(target_arch = "x86_64"))]
            Self::Avx512 | Self::Avx2 => false,
            Self::Cranelift => cfg!(any(target_arch = "x86_64", target_arch = "aarch64")),
            Self::Interpreter => true,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Cranelift => "cranelift",
            Self::Interpreter => "interpreter",
        }
    }

    pub fn from_name(name: &str) -> Result<Backend> {
        let available = Self::available();
        let found = available.iter().find(|backend| backend.name() == name);
        found.copied().ok_or_else(|| {
            let names: Vec<_> = available.iter().map(|backend| backend.name()).collect();
            let names = names.join(", ");
            Error::Invalid(format!("no back end {name:?} on this processor; it has {names}"))
        })
    }

    /// Lanes in a full vector.
    pub(crate) fn width(self) -> usize {
        match self {
            Self::Avx512 | Self::Interpreter => 8,
            Self::Avx2 => 4,
            Self::Cranelift => cranelift::WIDTH,
        }
    }

    /// The back end for a loop that fills only `lanes`. Full-width AVX-512 lowers the clock.
    pub(crate) fn for_lanes(self, lanes: usize) -> Backend {
        if self == Self::Avx512 && lanes <= Self::Avx2.width() { Self::Avx2 } else { self }
    }

    /// Lanes in a loop that has no use for more than one.
    pub(crate) fn scalar_width(self) -> usize {
        if self == Self::Cranelift { cranelift::WIDTH } else { 1 }
    }

    pub(crate) fn compile(self, body: &Body) -> Result<Box<dyn Loop>> {
        Ok(match self {
            _ if !Self::may_compile() => Box::new(interpreter::Interpreted::new(body)),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 | Self::Avx2 if self.is_available() => {
                Box::new(x86::compile(body, self == Self::Avx512)?)
            }
            Self::Cranelift if body.values.len() <= CRANELIFT_LIMIT => {
                Box::new(cranelift::compile(body)?)
            }
            _ => Box::new(interpreter::Interpreted::new(body)),
        })
    }
}

/// Runs `work` with vectors and fused multiply-adds, if the processor has them and it is inlined.
#[inline(always)]
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if x86::is_available(false) {
        #[target_feature(enable = "avx2,fma")]
        fn with_features<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: the processor has both features.
        return unsafe { with_features(work) };
    }
    work()
}

pub(crate) trait Loop: Send + Sync {
    /// How many numbers the frame must hold.
    fn frame_len(&self) -> usize;

    /// Runs `turns` turns, at least one, and returns how many an exit has left undone.
    ///
    /// # Safety
    /// `frame` holds `frame_len` numbers and is aligned to 64 bytes. Each stream in use points at
    /// its first turn and is valid for the body's `reach` in all turns. The body's tables are alive.
    unsafe fn run(&self, frame: &mut [f64], streams: &[*mut f64; STREAMS], turns: usize) -> usize;
}

/// Names a `Call` or `Patch` for `call_library`; `uniform` says that one lane will do.
fn library_code(prim: Prim, width: usize, uniform: bool) -> u32 {
    let (op, patch) = match prim {
        Prim::Call(op) => (op, false),
        Prim::Patch(op) => (op, true),
        _ => unreachable!("{prim:?} is not a library call"),
    };
    u32::from_le_bytes([op as u8, patch.into(), width as u8, uniform.into()])
}

/// Evaluates a `library_code` on three argument vectors, and leaves the result in the first.
///
/// # Safety
/// `area` points at three vectors of the code's width, which nothing else uses meanwhile.
unsafe extern "C" fn call_library(code: u32, area: *mut f64) {
    let [op, patch, width, uniform] = code.to_le_bytes().map(usize::from);
    // SAFETY: the caller's promise.
    let area = unsafe { std::slice::from_raw_parts_mut(area, 3 * width) };
    let prim = [Prim::Call, Prim::Patch][patch](Op::ALL[op]);
    for lane in 0..width {
        area[lane] = if uniform == 1 && lane > 0 {
            area[0]
        } else {
            prim.evaluate([area[lane]], [area[width + lane]], [area[2 * width + lane]])[0]
        };
    }
}
