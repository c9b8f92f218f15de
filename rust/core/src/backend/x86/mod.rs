//! Native code for AVX2 and AVX-512, at full vector width or on scalars.

mod allocate;
mod encode;
mod schedule;

use super::Loop;
use crate::error::{Error, Result};
use crate::tape::plan::STREAMS;
use crate::tape::program::Body;
use memmap2::{Mmap, MmapMut};

/// System V on every operating system, so that there is one prologue.
type Entry = unsafe extern "sysv64" fn(*mut f64, *const *mut f64, usize) -> usize;

pub(super) fn is_available(avx512: bool) -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("fma")
        && (!avx512
            || (is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512dq")
                && is_x86_feature_detected!("avx512vl")))
}

pub(super) struct Compiled {
    code: Mmap,
    entry: usize,
    frame_len: usize,
}

pub(super) fn compile(body: &Body, avx512: bool) -> Result<Compiled> {
    let assembly = encode::Assembly::new(body.width, avx512, body.reach().map(|end| end > 0));
    let scheduled = schedule::schedule(body, assembly.registers());
    let (assembly, frame_len) = allocate::translate(&scheduled, assembly);
    let (bytes, entry) = assembly.finish()?;
    let failure = |error: std::io::Error| Error::Codegen(error.to_string());
    let mut memory = MmapMut::map_anon(bytes.len()).map_err(failure)?;
    memory.copy_from_slice(&bytes);
    Ok(Compiled { code: memory.make_exec().map_err(failure)?, entry, frame_len })
}

impl Loop for Compiled {
    fn frame_len(&self) -> usize {
        self.frame_len
    }

    unsafe fn run(&self, frame: &mut [f64], streams: &[*mut f64; STREAMS], turns: usize) -> usize {
        // SAFETY: `entry` is the start of an executable System V function of this signature, for
        // features that were detected. It touches only the frame and the streams, which the
        // caller vouches for.
        unsafe {
            let entry = std::mem::transmute::<*const u8, Entry>(self.code.as_ptr().add(self.entry));
            entry(frame.as_mut_ptr(), streams.as_ptr(), turns)
        }
    }
}
