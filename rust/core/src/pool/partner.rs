//! Shares two jobs of a few microseconds each with one other core.
//!
//! The caller offers the second job to a worker that is awake, and takes it back if nobody has come
//! by the time the first is done. So it never waits for a worker to wake or to be scheduled.

use super::{ALONE, CALLS, LINGER, Slot, claim, threads, workers};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;
use std::sync::MutexGuard;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::thread;
use std::time::Instant;

/// A waiting thread looks so many times before it lets another one have its core.
const SPINS: usize = 64;

struct Offer<'a> {
    job: &'a mut (dyn FnMut() + Send),
}

/// On a cache line of its own, since a worker reads it all the time.
#[repr(align(64))]
struct Mailbox {
    offer: AtomicPtr<Offer<'static>>,
    is_done: AtomicBool,
    /// Whether a worker is looking at it, or has been asked to. If it is wrong, as it may be after
    /// a fork, offers are only taken back.
    is_attended: AtomicBool,
}

static MAILBOX: Mailbox = Mailbox {
    offer: AtomicPtr::new(null_mut()),
    is_done: AtomicBool::new(false),
    is_attended: AtomicBool::new(false),
};

/// Holds the pool, so that there is one offer at a time.
pub(crate) struct Partner(MutexGuard<'static, Slot>);

impl Partner {
    /// `None` if this thread has to work alone.
    pub fn find() -> Option<Self> {
        (threads() > 1 && !ALONE.get()).then(claim).flatten().map(Self)
    }

    /// The `first` job runs on the calling thread.
    pub fn join<A, B: Send>(
        mut self,
        first: impl FnOnce() -> A,
        second: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if !MAILBOX.is_attended.load(Relaxed)
            && let Some(pool) = workers(&mut self.0, threads().max(2) - 1)
        {
            pool.spawn(linger());
        }
        let (mut second, mut outcome) = (Some(second), None);
        let mut job = || outcome = second.take().map(|job| catch_unwind(AssertUnwindSafe(job)));
        let mut offer = Offer { job: &mut job };
        MAILBOX.is_done.store(false, Relaxed);
        MAILBOX.offer.store((&raw mut offer).cast(), Release);
        // A panic must wait too, since the worker borrows from this stack.
        let own = catch_unwind(AssertUnwindSafe(first));
        if MAILBOX.offer.swap(null_mut(), Relaxed).is_null() {
            while !comes_soon(|| MAILBOX.is_done.load(Acquire)) {}
        } else {
            job();
        }
        match (own, outcome.expect("one of the two has run it")) {
            (Ok(a), Ok(b)) => (a, b),
            (Err(panic), _) | (_, Err(panic)) => resume_unwind(panic),
        }
    }
}

fn comes_soon(condition: impl Fn() -> bool) -> bool {
    for _ in 0..SPINS {
        if condition() {
            return true;
        }
        std::hint::spin_loop();
    }
    thread::yield_now();
    false
}

/// Keeps a worker awake for offers, and until the next call if that comes soon, as it does in a fit.
pub(super) fn linger() -> impl FnOnce() {
    let (call, mut until) = (CALLS.load(Relaxed), Instant::now() + LINGER);
    MAILBOX.is_attended.store(true, Relaxed);
    move || {
        let is_called = || CALLS.load(Relaxed) != call;
        while !is_called() && Instant::now() < until {
            if comes_soon(|| !MAILBOX.offer.load(Relaxed).is_null() || is_called())
                // SAFETY: the swap gives an offer to one thread only, and `join` leaves it and all
                // that it borrows alone until it is done.
                && let Some(offer) = unsafe { MAILBOX.offer.swap(null_mut(), Acquire).as_mut() }
            {
                (offer.job)();
                MAILBOX.is_done.store(true, Release);
                until = Instant::now() + LINGER;
            }
        }
        MAILBOX.is_attended.store(false, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn joined<A, B: Send>(first: impl FnOnce() -> A, second: impl FnOnce() -> B + Send) -> (A, B) {
        Partner(super::super::POOL.lock().unwrap_or_else(|e| e.into_inner())).join(first, second)
    }

    #[test]
    fn each_job_runs_once() {
        let (mut first, mut second) = (0, 0);
        for turn in 0..20_000 {
            let work = || (0..turn % 200).for_each(|_| std::hint::spin_loop());
            joined(|| (work(), first += 1), || second += 1);
        }
        assert_eq!((first, second), (20_000, 20_000));
    }

    #[test]
    fn a_panic_in_either_job_reaches_the_caller_after_both() {
        for failing in [0, 1] {
            let done = [AtomicBool::new(false), AtomicBool::new(false)];
            let job = |index: usize| {
                thread::sleep(LINGER);
                done[index].store(true, Relaxed);
                assert_ne!(index, failing);
            };
            assert!(catch_unwind(|| joined(|| job(0), || job(1))).is_err());
            assert!(done.iter().all(|is_done| is_done.load(Relaxed)));
        }
    }
}
