//! Spreads independent jobs over the cores, and lets the caller interrupt them.

mod partner;

pub(crate) use partner::Partner;

use crate::backend::with_subnormals;
use crate::error::{Error, Result};
use rayon::{ThreadPool, ThreadPoolBuilder};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError, TryLockError, mpsc};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Below this many operations, waking a thread takes longer than the work.
const PARALLEL_WORK: usize = 200_000;

/// How long a thread waits awake. Waking from sleep takes as long as a short record does.
const LINGER: Duration = Duration::from_micros(300);

static CALLS: AtomicUsize = AtomicUsize::new(0);
static THREADS: AtomicUsize = AtomicUsize::new(0);
/// The workers, and the process that owns them: a forked child inherits none of the threads.
static POOL: Mutex<Slot> = Mutex::new(None);

/// Sets how many threads compute, the caller's included. Zero restores the default.
pub fn set_threads(count: usize) {
    THREADS.store(count, Relaxed);
}

thread_local! {
    static ALONE: Cell<bool> = const { Cell::new(false) };
}

/// Keeps the calling thread from using others, for when something else fills the cores.
pub fn work_alone(alone: bool) {
    ALONE.set(alone);
}

/// The default follows CPU affinity and container limits.
pub fn threads() -> usize {
    if THREADS.load(Relaxed) == 0 {
        THREADS.store(thread::available_parallelism().map_or(1, usize::from), Relaxed);
    }
    THREADS.load(Relaxed)
}

type Slot = Option<(u32, ThreadPool)>;

/// Whoever holds the lock has the workers. Everyone else works alone and never waits: jobs within
/// jobs, other callers, and a child that was forked meanwhile.
fn claim() -> Option<MutexGuard<'static, Slot>> {
    match POOL.try_lock() {
        Ok(slot) => Some(slot),
        Err(TryLockError::Poisoned(slot)) => Some(slot.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

fn workers(slot: &mut Slot, count: usize) -> Option<&ThreadPool> {
    let process = std::process::id();
    match slot.take() {
        Some((owner, pool)) if owner != process => std::mem::forget(pool),
        Some((owner, pool)) if pool.current_num_threads() == count => *slot = Some((owner, pool)),
        _ => {}
    }
    if slot.is_none() {
        let builder = ThreadPoolBuilder::new().thread_name(|i| format!("greyfit-{i}"));
        *slot = Some((process, builder.num_threads(count).build().ok()?));
    }
    slot.as_ref().map(|(_, pool)| pool)
}

/// For a lock that another job holds about as briefly as a thread takes to wake.
pub(crate) fn lock_soon<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    let awake_until = Instant::now() + LINGER;
    while Instant::now() < awake_until {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(_) => thread::yield_now(),
        }
    }
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Asks now and then, on the thread that made it, whether the work should stop.
pub struct Watch<'a> {
    should_stop: &'a (dyn Fn() -> bool + Sync),
    owner: ThreadId,
    /// Set by the first check: a short call never reads the clock.
    start: OnceLock<Instant>,
    polls: AtomicU64,
    stopped: AtomicBool,
    pub(crate) allowance: Option<StepAllowance>,
}

/// Fewer steps under error control than a run otherwise has, for a caller who would rather lose a
/// run than wait for it. Segments share the `first` ones.
#[derive(Clone, Copy)]
pub struct StepAllowance {
    pub first: usize,
    pub per_row: usize,
}

/// Looks at a watch from a loop of many short kernel calls, without reading the clock at each.
pub(crate) struct PacedWatch<'a> {
    watch: &'a Watch<'a>,
    unwatched_work: usize,
}

impl<'a> PacedWatch<'a> {
    /// Operations between two looks, and what a call costs besides those of its kernel.
    const PACE: usize = 1 << 18;
    const CALL: usize = 64;

    pub fn new(watch: &'a Watch<'a>) -> Self {
        Self { watch, unwatched_work: 0 }
    }

    /// A call has just done so many operations.
    #[inline]
    pub fn after(&mut self, work: usize) -> Result<()> {
        self.unwatched_work += Self::CALL + work;
        if self.unwatched_work > Self::PACE {
            self.unwatched_work = 0;
            self.watch.check()?;
        }
        Ok(())
    }
}

impl<'a> Watch<'a> {
    pub fn new(should_stop: &'a (dyn Fn() -> bool + Sync)) -> Self {
        Self {
            should_stop,
            owner: thread::current().id(),
            start: OnceLock::new(),
            polls: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
            allowance: None,
        }
    }

    pub fn allowing(self, allowance: Option<StepAllowance>) -> Self {
        Self { allowance, ..self }
    }

    pub fn never() -> Self {
        Self::new(&|| false)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !self.stopped.load(Relaxed) && thread::current().id() == self.owner {
            let due = self.start.get_or_init(Instant::now).elapsed().as_millis() as u64
                / POLL_INTERVAL.as_millis() as u64;
            if self.polls.fetch_max(due, Relaxed) < due && with_subnormals(self.should_stop) {
                self.stopped.store(true, Relaxed);
            }
        }
        if self.stopped.load(Relaxed) { Err(Error::Interrupted) } else { Ok(()) }
    }
}

/// The results of `job(0..count)`, in order. `work` estimates the operations of them all.
pub(crate) fn map<T: Send>(
    count: usize,
    work: usize,
    watch: &Watch,
    job: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let helpers = if work < PARALLEL_WORK || ALONE.get() {
        0
    } else {
        threads().min(count).saturating_sub(1)
    };
    let job = |index| {
        if index > 0 {
            watch.check()?;
        }
        job(index)
    };
    let mut claim = (helpers > 0).then(claim).flatten();
    let Some(pool) = claim.as_mut().and_then(|slot| workers(slot, threads().max(2) - 1)) else {
        return (0..count).map(job).collect();
    };
    let next = AtomicUsize::new(0);
    let drain = || -> Result<Vec<(usize, T)>> {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        indices.take_while(|&i| i < count).map(|i| Ok((i, job(i)?))).collect()
    };
    let (sender, receiver) = mpsc::channel();
    let shares = pool.in_place_scope(|scope| {
        for sender in std::iter::repeat_n(sender, helpers) {
            let drain = &drain;
            scope.spawn(move |_| drop(sender.send(drain())));
        }
        // The caller works too, so the first job starts at once, and then keeps watch.
        CALLS.fetch_add(1, Relaxed);
        let mut shares = vec![drain()];
        let awake_until = Instant::now() + LINGER;
        loop {
            let patience =
                if Instant::now() < awake_until { Duration::ZERO } else { POLL_INTERVAL };
            match receiver.recv_timeout(patience) {
                Ok(share) => shares.push(share),
                Err(mpsc::RecvTimeoutError::Timeout) if patience.is_zero() => thread::yield_now(),
                Err(mpsc::RecvTimeoutError::Timeout) => drop(watch.check()),
                Err(mpsc::RecvTimeoutError::Disconnected) => return shares,
            }
        }
    });
    pool.spawn(partner::linger());
    if watch.stopped.load(Relaxed) {
        return Err(Error::Interrupted);
    }
    let mut results = Vec::with_capacity(count);
    for share in shares {
        results.extend(share?);
    }
    results.sort_unstable_by_key(|&(index, _)| index);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
