//! Estimates how many rows a system takes to forget its state.
//!
//! At a few places in the record, a run and its slightly displaced twin show how fast an error
//! decays, as in the calculation of a Lyapunov exponent. Nothing rests on the estimate but time,
//! since the seams are checked.

use crate::engine::Engine;
use crate::engine::bundle::{Bundle, Leg, Start};
use crate::engine::lanes::Lanes;
use crate::engine::record::Run;
use crate::engine::stepping::{EPOCH, Tally};
use crate::error::Result;

/// The fewest rows between two looks at the twins.
pub(super) const ROUND: usize = 32;
/// Error control takes finer steps until the states have shown their ranges. So the first rows of a
/// run from a guess tell nothing of the steps that follow.
const SETTLING_ROWS: usize = 2 * ROUND;
/// A twin's distance, as a share of the states' sizes.
pub(super) const DISPLACEMENT: f64 = 1.0 / (1 << 16) as f64;
/// How often that distance can halve before rounding hides it, how often it must for the pace to be
/// known, and how often the error of a guess must.
const VISIBLE_BITS: f64 = 32.0;
const TELLING_BITS: f64 = 10.0;
const NEEDED_BITS: f64 = 52.0;
/// A record must be so many times as long as a warm-up in which the driver takes every step.
const DEAR_WARM_UP: usize = 48;

/// Between 1/2 and 1, and unlike its neighbours, so that no mode is left undisturbed.
pub(super) fn uneven(state: usize, lane: usize) -> f64 {
    0.5 + (0.618_033_988_749_895 * (1 + state + 3 * lane) as f64).fract() / 2.0
}

/// The runs are in the first half of the lanes, and their twins in the second.
struct Twins<'a> {
    bundle: Bundle<'a>,
    distances: Vec<f64>,
}

impl Twins<'_> {
    /// Returns how often the distances have halved, on average, and brings them back to the
    /// `DISPLACEMENT`. Each keeps its direction, which turns to that of the slowest mode. `None` if
    /// a run has diverged.
    fn review(&mut self) -> Option<f64> {
        let (pairs, (frame, ports)) = (self.distances.len(), self.bundle.simulator.home_mut());
        let size = |lanes: &[f64]| lanes[..pairs].iter().fold(0.0, |size, x| x.abs().max(size));
        self.distances.fill(0.0);
        for lanes in ports.states.iter().map(|&port| frame.port(port)) {
            lanes.iter().all(|x| x.is_finite()).then_some(())?;
            let size = size(lanes).max(f64::MIN_POSITIVE);
            for (pair, distance) in self.distances.iter_mut().enumerate() {
                *distance = distance.max((lanes[pairs + pair] - lanes[pair]).abs() / size);
            }
        }
        let bits = |distance: f64| (DISPLACEMENT / distance).log2().min(VISIBLE_BITS);
        let is_lost = |distance: f64| distance < DISPLACEMENT / VISIBLE_BITS.exp2();
        for (state, &port) in ports.states.iter().enumerate() {
            let size = size(frame.port(port));
            let (own, twins) = frame.port_mut(port).split_at_mut(pairs);
            for (pair, (&x, twin)) in own.iter().zip(twins).enumerate() {
                let direction = match self.distances[pair] {
                    distance if is_lost(distance) => (uneven(state, pair) * size).copysign(x),
                    distance => (*twin - x) / distance,
                };
                *twin = x + DISPLACEMENT * direction;
            }
        }
        Some(self.distances.iter().map(|&distance| bits(distance)).sum::<f64>() / pairs as f64)
    }
}

impl Engine {
    /// Those of the twins: at least two pairs.
    pub(super) fn twin_lanes(&self) -> Lanes {
        Lanes::Segments { vectors: 4usize.div_ceil(self.backend.width()) }
    }

    /// After `look` rows it gives up, unless the memory so far `is_short` enough.
    pub(super) fn memory(
        &self,
        run: Run,
        look: usize,
        is_short: impl Fn(usize) -> bool,
    ) -> Result<Option<usize>> {
        let (rows, pairs) = (run.record.rows(), self.width(self.twin_lanes()) / 2);
        let leg = |lane: usize| Leg {
            run,
            rows: lane % pairs * rows / pairs..rows,
            start: Start::Initial,
        };
        let simulator = self.states_alone(self.twin_lanes()).simulator(run.watch)?;
        let bundle = Bundle::new(simulator, (0..2 * pairs).map(leg).collect(), 0);
        let mut twins = Twins { bundle, distances: vec![0.0; pairs] };
        // The first round has no twins, and only finds the sizes of the states.
        let first = if self.is_controlled() { SETTLING_ROWS } else { ROUND / 2 };
        let (mut done, mut step, mut bits) = (0, first, -VISIBLE_BITS);
        while done + step < rows / pairs {
            twins.bundle.advance(done..done + step)?;
            let Some(gained) = twins.review() else {
                break;
            };
            (done, bits) = (done + step, bits + gained);
            if done == first {
                twins.bundle.start_counting(done);
            }
            let rows_for = |more: f64| (more / bits.max(0.0) * (done - first) as f64) as usize;
            let memory = rows_for(NEEDED_BITS).clamp(ROUND, rows);
            let steps = twins.bundle.steps(done);
            if done >= look && !is_short(memory) || !Tally::keep_in_step(steps.iter().copied()) {
                break;
            }
            if bits >= if done < look { NEEDED_BITS } else { TELLING_BITS } {
                // Steps that depend on the extremes are right only once those are. The state must
                // then forget the wrong ones.
                let is_touchy = steps.iter().any(|(rows, tally)| 2 * tally.whole < *rows);
                let memory =
                    if is_touchy { 2 * memory.next_multiple_of(EPOCH) + EPOCH } else { memory };
                // There the driver's work for each lane makes a warm-up dear too.
                let is_dear = is_touchy && DEAR_WARM_UP * memory > rows;
                return Ok((!is_dear && is_short(memory)).then_some(memory));
            }
            let wanted = if done < look { look - done } else { rows_for(TELLING_BITS - bits) };
            step = wanted.min(rows_for(VISIBLE_BITS - 4.0)).min(2 * done).max(ROUND);
        }
        Ok(None)
    }
}
