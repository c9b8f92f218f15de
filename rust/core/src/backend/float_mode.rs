//! Subnormal numbers make x86 arithmetic a hundred times slower, so loops treat them as zero.

/// Runs `work` with subnormals flushed to zero, then restores this thread's mode.
pub(crate) fn with_subnormals_as_zero<T>(work: impl FnOnce() -> T) -> T {
    in_mode(control::flushing, work)
}

/// Undoes `with_subnormals_as_zero` for a while: compilation and Python expect the usual mode.
pub(crate) fn with_subnormals<T>(work: impl FnOnce() -> T) -> T {
    in_mode(control::gradual, work)
}

/// A change of mode drains the pipeline, so it is made only if it is one.
#[inline(always)]
fn in_mode<T>(mode: fn(control::Word) -> control::Word, work: impl FnOnce() -> T) -> T {
    struct Restore(control::Word);
    impl Drop for Restore {
        fn drop(&mut self) {
            control::write(self.0);
        }
    }
    let before = control::read();
    let _restore = (mode(before) != before).then(|| {
        control::write(mode(before));
        Restore(before)
    });
    // Behind `black_box`, the compiler cannot move or fold the arithmetic across the change.
    std::hint::black_box(std::hint::black_box(work)())
}

#[cfg(target_arch = "x86_64")]
mod control {
    use std::arch::asm;
    pub type Word = u32;

    /// Round to nearest, exceptions masked, flush-to-zero and denormals-are-zero. The sticky
    /// flags stay, because a write that changes them is slow.
    pub fn flushing(word: Word) -> Word {
        0x9fc0 | (word & 0x3f)
    }

    pub fn gradual(word: Word) -> Word {
        word & !0x8040
    }

    pub fn read() -> Word {
        let mut word = 0;
        // SAFETY: stores four bytes to a local.
        unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut word, options(nostack)) };
        word
    }

    pub fn write(word: Word) {
        // SAFETY: the word came from `read`, `flushing` or `gradual`, so it sets no reserved bit.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const word, options(nostack)) };
    }
}

#[cfg(target_arch = "aarch64")]
mod control {
    use std::arch::asm;
    pub type Word = u64;

    pub fn flushing(word: Word) -> Word {
        word | (1 << 24)
    }

    pub fn gradual(word: Word) -> Word {
        word & !(1 << 24)
    }

    pub fn read() -> Word {
        let word;
        // SAFETY: reads a register that user code may read.
        unsafe { asm!("mrs {}, fpcr", out(reg) word, options(nostack)) };
        word
    }

    pub fn write(word: Word) {
        // SAFETY: the word came from `read`, with at most the flush-to-zero bit changed.
        unsafe { asm!("msr fpcr, {}", in(reg) word, options(nostack)) };
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
mod control {
    pub type Word = ();
    pub fn flushing(_: Word) -> Word {}
    pub fn gradual(_: Word) -> Word {}
    pub fn read() -> Word {}
    pub fn write(_: Word) {}
}
