//! Jumps and kinks: a step ends where it meets one, and the next starts on its other side or slides.

use super::crossing::Margin;
use super::interval::{Controller, Member, Verdict};
use super::kernels::Row;
use crate::error::Result;
use crate::integrate::{Control, FINEST_GRADE, Kind, Part, Regime, Report};

/// All in planned steps. A step that ends this close to a jump has reached it.
const REACHED: f64 = 1e-9;
/// The same for a kink, whose error is the square of this.
const KINK_REACHED: f64 = 1e-6;
/// A guard that is further out than this was not carried there: it jumped, with an input or a cell.
const JUMPED: f64 = 1e-4;
/// How far an error estimate may fall short in a step across a kink.
const KINK_UNDERESTIMATE: f64 = 100.0;
/// Above this error over the tolerance, a step's end says nothing of where its guards cross.
const TRUSTED_RATIO: f64 = 1e5;

/// One member's knowledge of the switches. Their cells are among its controls.
#[derive(Clone, Default)]
pub(super) struct Switching {
    pub regime: Regime,
    /// How far each g may stray from its cell, or from the surface on which it slides. Rounding
    /// leaves it on either side of a surface that it has just reached.
    slack: Vec<f64>,
    /// Whether the cells belong to the present state.
    pub is_classified: bool,
    /// The jumps passed since the last step.
    futile: usize,
    /// How often this step has been cut to end at a switch.
    cuts: u32,
    /// Whether its next try takes the kinks as written: because the locked one failed, or to see
    /// whether they matter.
    is_unlocked: bool,
    /// A steep jump that the step has just overshot, by no more than the tolerance.
    pub overshot: Option<Edge>,
}

/// An end of a guard's range.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    guard: usize,
    is_upper: bool,
    /// Whether graded steps have come as close to it as they need.
    is_graded: bool,
}

enum Encounter {
    None,
    /// A kink that the step must take as written.
    Unlock,
    /// At the start of the step.
    Now(Edge),
    /// At this fraction of the step.
    Within(f64),
}

/// A guard's value, and its derivative for the fraction of the interval.
type Guard = [f64; 2];

impl Controller<'_> {
    fn cell(&mut self, switch: usize, lane: usize) -> &mut f64 {
        self.kernels.control(self.dynamics.cells_at() + switch, lane)
    }

    fn jumps(&self) -> impl Iterator<Item = usize> + use<> {
        let list = self.dynamics.switches.list.iter().enumerate();
        Vec::from_iter(list.filter(|(_, switch)| switch.kind == Kind::Jump).map(|(j, _)| j))
            .into_iter()
    }

    /// The range of a jump's g, without slack. It is a single value while the trajectory slides.
    fn range(&mut self, switch: usize, lane: usize) -> [f64; 2] {
        let [low, high] = self.dynamics.switches.list[switch].bounds(*self.cell(switch, lane));
        let slides = self.members[lane].switching.regime.sliding.contains(&switch);
        [if slides { high } else { low }, high]
    }

    /// How far a jump's g is outside its range; negative inside.
    fn excess(&mut self, switch: usize, lane: usize, g: f64) -> f64 {
        let [low, high] = self.range(switch, lane);
        (low - g).max(g - high)
    }

    /// A guard of the step that has just run, at its start and at its end.
    fn reported(&self, guard: usize, lane: usize) -> [Guard; 2] {
        let sliding = &self.members[lane].switching.regime.sliding;
        [guard, guard + self.dynamics.switches.list.len() + sliding.len()].map(|place| {
            [1, 2].map(|field| self.kernels.report(Report::RATIO + 2 * place + field, lane))
        })
    }

    /// Neither side of some jump lets the trajectory move on, as at the centre of a relay's spiral.
    /// The next step is then taken as written, under error control alone.
    fn is_blind(&self, lane: usize) -> bool {
        self.members[lane].switching.futile > 4 + 2 * self.dynamics.switches.list.len()
    }

    fn locks_kinks(&self, lane: usize) -> bool {
        let Switching { regime, is_unlocked, .. } = &self.members[lane].switching;
        !is_unlocked && !regime.as_written && self.dynamics.switches.has_kinks()
    }

    /// Sets the controls of the next step that concern the switches.
    pub(super) fn aim_at_switches(&mut self, lane: usize) {
        *self.kernels.control(Control::LOCKS, lane) = f64::from(self.locks_kinks(lane));
        *self.kernels.control(Control::AHEAD, lane) = self.members[lane].size.within(KINK_REACHED);
    }

    /// The verdict on the step that has just run, if a switch decides it.
    pub(super) fn judge_switches(&mut self, lane: usize, ratio: f64) -> Option<Verdict> {
        let (encounter, is_locked) = (self.encounter(lane, ratio), self.locks_kinks(lane));
        let Member { size, switching, tally, .. } = &mut self.members[lane];
        match encounter {
            Encounter::Now(edge) => {
                (switching.cuts, switching.is_unlocked) = (0, false);
                return Some(Verdict::AtEdge(edge));
            }
            Encounter::Within(fraction) => {
                size.width *= fraction;
                (switching.cuts, switching.is_unlocked) = (switching.cuts + 1, false);
            }
            Encounter::Unlock => switching.is_unlocked = true,
            // A locked branch may have no value beyond its switch, like `sqrt(x) if x > 0 else 0`.
            Encounter::None if ratio.is_nan() && is_locked => switching.is_unlocked = true,
            Encounter::None
                if ratio.is_nan() && switching.is_classified && !switching.regime.as_written =>
            {
                switching.regime.as_written = true;
            }
            Encounter::None => {
                if ratio <= 1.0 {
                    (switching.cuts, switching.is_unlocked) = (0, false);
                }
                return None;
            }
        }
        tally.refused += 1;
        Some(Verdict::Refused)
    }

    /// The first switch that the step which has just run would pass.
    fn encounter(&mut self, lane: usize, ratio: f64) -> Encounter {
        if self.is_blind(lane) {
            return Encounter::None;
        }
        let (switches, size) = (&self.dynamics.switches.list, &self.members[lane].size);
        let (start, width) = (size.start, size.width);
        let (is_locked, is_easy) = (self.locks_kinks(lane), ratio * KINK_UNDERESTIMATE <= 1.0);
        let cuts = self.members[lane].switching.cuts;
        let (mut first, mut overshot): (Option<(f64, Edge, bool)>, _) = (None, None);
        for guard in 0..switches.len() + self.members[lane].switching.regime.sliding.len() {
            let [[g, slope], [end, end_slope]] = self.reported(guard, lane);
            let kind = switches.get(guard).map_or(Kind::Jump, |switch| switch.kind);
            let share = if kind == Kind::Jump { REACHED } else { KINK_REACHED };
            let reached = self.members[lane].size.within(share);
            let (range, slack) = match switches.get(guard) {
                None => ([0.0, 1.0], 0.0),
                Some(_) if kind == Kind::Jump => {
                    (self.range(guard, lane), self.members[lane].switching.slack[guard])
                }
                Some(_) if kind == Kind::Kink && is_easy && !is_locked => continue,
                Some(switch) => (switch.bounds(switch.cell(g)), 0.0),
            };
            if range[0] == range[1] {
                // Only a new row's inputs can move a surface from under a slide.
                if start == 0.0 && (g - range[0]).abs() > slack {
                    return Encounter::Now(Edge {
                        guard,
                        is_upper: g > range[0],
                        is_graded: false,
                    });
                }
                continue;
            }
            let is_ahead = kind != Kind::Jump && slope.is_finite();
            let g = if is_ahead { g - reached * slope } else { g };
            for (level, sign) in range.into_iter().zip([1.0, -1.0]).filter(|(l, _)| l.is_finite()) {
                let edge = Edge { guard, is_upper: sign < 0.0, is_graded: false };
                let slack = slack + (2.0 * reached * sign * slope).max(0.0);
                let margin = Margin {
                    values: [g, end].map(|g| sign * (g - level) + slack),
                    slopes: [slope, end_slope].map(|slope| sign * slope * width),
                };
                if margin.values[0] < 0.0 && kind == Kind::Jump {
                    return Encounter::Now(edge);
                }
                // A guard that is about to arrive, but too close for rounding to move it, is there.
                if kind == Kind::Jump && end == g && cuts > 0 && margin.tangent_crossing() <= 2.0 {
                    return Encounter::Now(edge);
                }
                let Some(fraction) = margin.crossing() else {
                    continue;
                };
                if switches.get(guard).is_some_and(|switch| switch.is_steep)
                    && margin.values[1] < 0.0
                {
                    overshot = overshot.or((kind == Kind::Jump).then_some(edge));
                    continue;
                }
                let is_now = fraction * width <= reached;
                // Near an end of the step, any kink would pass for slight.
                let may_be_slight =
                    kind == Kind::Kink && is_easy && cuts == 0 && (0.1..0.9).contains(&fraction);
                if is_locked && (may_be_slight || is_now && kind != Kind::Jump) {
                    return Encounter::Unlock;
                }
                let counts = (1.0 - fraction) * width > reached && (kind == Kind::Jump || !is_now);
                if counts && first.is_none_or(|(earliest, ..)| fraction < earliest) {
                    first = Some((fraction, edge, is_now));
                }
            }
        }
        match first {
            Some((_, edge, true)) if ratio <= 1.0 => Encounter::Now(edge),
            Some((fraction, _, false)) if ratio <= TRUSTED_RATIO => Encounter::Within(fraction),
            _ => {
                let switching = &mut self.members[lane].switching;
                match overshot.filter(|_| ratio <= 1.0).map(|edge| Edge { is_graded: true, ..edge })
                {
                    // The locked branch had no value beyond the surface.
                    Some(edge) if switching.regime.as_written => return Encounter::Now(edge),
                    edge => switching.overshot = edge,
                }
                Encounter::None
            }
        }
    }

    /// Takes in the guards at the end of an accepted step. Returns whether the right-hand side as
    /// written is, from there on, the one that the step took.
    pub(super) fn pass_step(&mut self, lane: usize) -> bool {
        let was_blind = self.is_blind(lane);
        let mut is_clear = !was_blind;
        for (j, switch) in self.dynamics.switches.list.iter().enumerate() {
            if switch.kind == Kind::Jump {
                let [g, slope] = self.reported(j, lane)[1];
                let (excess, cell) = (self.excess(j, lane, g), *self.cell(j, lane));
                let Switching { regime, slack, .. } = &mut self.members[lane].switching;
                if regime.sliding.contains(&j) {
                    slack[j] = 2.0 * excess;
                } else if excess < -slack[j] {
                    slack[j] = 0.0;
                }
                is_clear &= excess < 0.0 || g.is_nan() || slope == 0.0 && switch.cell(g) == cell;
            }
        }
        let switching = &mut self.members[lane].switching;
        (switching.regime.as_written, switching.futile) = (false, 0);
        switching.is_classified = !was_blind;
        is_clear && switching.regime.sliding.is_empty()
    }

    fn probe(&mut self, lane: usize, row: Row) -> Result<Vec<Guard>> {
        let regime = self.members[lane].switching.regime.clone();
        let count = self.dynamics.switches.list.len() + regime.sliding.len();
        let slot = self.kernels.slot(Part::Probe(regime))?;
        *self.kernels.control(Control::START, lane) = self.members[lane].size.start;
        self.kernels.show(slot);
        self.kernels.run(slot, 1, row, &mut [])?;
        let guard = |j: usize| [0, 1].map(|field| self.kernels.report(2 * j + field, lane));
        Ok((0..count).map(guard).collect())
    }

    /// Finds every cell afresh. A trajectory that `has_moved` here gets those that it came from, so
    /// that a jump on the very row is still crossed.
    pub(super) fn classify(&mut self, lane: usize, row: Row, has_moved: bool) -> Result<()> {
        let switches = &self.dynamics.switches.list;
        let regime = Regime { sliding: Vec::new(), as_written: true };
        let slack = vec![0.0; switches.len()];
        self.members[lane].switching =
            Switching { regime, slack, is_classified: true, ..Switching::default() };
        let guards = self.probe(lane, row)?;
        let back = if has_moved { REACHED * self.members[lane].size.planned } else { 0.0 };
        for j in self.jumps() {
            let [g, slope] = guards[j];
            *self.cell(j, lane) =
                switches[j].cell(if slope.is_finite() { g - back * slope } else { g });
        }
        self.members[lane].switching.regime.as_written = false;
        Ok(())
    }

    /// Gives each g that has jumped the cell in which it now is. One that is still as in `before`
    /// has not. Returns the guards, and whether anything changed.
    fn settle(&mut self, lane: usize, row: Row, before: &[Guard]) -> Result<(Vec<Guard>, bool)> {
        let (switches, planned) = (&self.dynamics.switches.list, self.members[lane].size.planned);
        let (mut guards, mut any) = (self.probe(lane, row)?, false);
        // Each round settles the switches whose g depends only on settled ones.
        for _ in 0..switches.len() {
            let mut changed = false;
            for j in self.jumps() {
                let [g, slope] = guards[j].map(|value| if value.is_finite() { value } else { 0.0 });
                let (excess, cell) = (self.excess(j, lane, g), *self.cell(j, lane));
                let Switching { regime, slack, .. } = &mut self.members[lane].switching;
                let leeway = if before.is_empty() { JUMPED * planned * slope.abs() } else { 0.0 };
                let is_same = before.get(j).is_some_and(|old| old[0] == g);
                if is_same || !guards[j][0].is_finite() || excess <= slack[j] + leeway {
                    continue;
                }
                let slid = regime.sliding.contains(&j);
                regime.sliding.retain(|&other| other != j);
                slack[j] = 0.0;
                *self.cell(j, lane) = switches[j].cell(g + 2.0 * REACHED * planned * slope);
                changed |= slid || *self.cell(j, lane) != cell;
            }
            if !changed {
                break;
            }
            (guards, any) = (self.probe(lane, row)?, true);
        }
        Ok((guards, any))
    }

    /// Passes a jump that lies at the present state, or ends a slide.
    pub(super) fn pass_edge(&mut self, lane: usize, row: Row, edge: Edge) -> Result<()> {
        self.members[lane].switching.regime.as_written = false;
        if edge.is_graded {
            self.members[lane].switching.slack[edge.guard] = f64::INFINITY;
        }
        let (before, jumped) = self.settle(lane, row, &[])?;
        let count = self.dynamics.switches.list.len();
        let sliding = &self.members[lane].switching.regime.sliding;
        match edge.guard.checked_sub(count) {
            _ if jumped && !edge.is_graded => {}
            Some(place) => self.end_slide(lane, place, edge.is_upper),
            None => {
                if !sliding.contains(&edge.guard) {
                    self.cross(lane, row, edge, &before)?;
                }
                let [g, _] = self.probe(lane, row)?[edge.guard];
                let excess = self.excess(edge.guard, lane, g);
                self.members[lane].switching.slack[edge.guard] = (2.0 * excess).max(0.0);
            }
        }
        self.members[lane].switching.futile += 1;
        self.members[lane].switching.regime.as_written = self.is_blind(lane);
        Ok(())
    }

    /// `place` counts among the switches that slide.
    fn end_slide(&mut self, lane: usize, place: usize, is_upward: bool) {
        let switch = self.members[lane].switching.regime.sliding.remove(place);
        *self.cell(switch, lane) += f64::from(is_upward);
    }

    /// Goes to the other side of a jump, or slides along it if that side pushes back.
    fn cross(&mut self, lane: usize, row: Row, edge: Edge, before: &[Guard]) -> Result<()> {
        let (j, sign) = (edge.guard, if edge.is_upper { 1.0 } else { -1.0 });
        let level = self.range(j, lane)[usize::from(edge.is_upper)];
        let count = self.dynamics.switches.list.len();
        let old_regime = self.members[lane].switching.regime.clone();
        let old_cells = Vec::from_iter((0..count).map(|k| *self.cell(k, lane)));
        *self.cell(j, lane) += sign;
        let (mut after, _) = self.settle(lane, row, before)?;
        // A slide that this jump ends must end before the crossing, whose leap it is part of.
        while let Some(place) = after[count..].iter().position(|&[a, _]| (a - 0.5).abs() > 0.5) {
            self.end_slide(lane, place, after[count + place][0] > 1.0);
            after = self.probe(lane, row)?;
        }
        let ([g, slope], onward) = (before[j], after[j][1]);
        if sign * onward < 0.0 && sign * slope >= 0.0 {
            *self.cell(j, lane) = old_cells[j].min(old_cells[j] + sign);
            let sliding = &mut self.members[lane].switching.regime.sliding;
            sliding.insert(sliding.partition_point(|&other| other < j), j);
        }
        let reach = if edge.is_graded { 8.0 } else { JUMPED } * self.members[lane].size.planned;
        let is_near = (level - g).abs() < reach * sign * slope;
        if !(self.dynamics.switches.list[j].is_movable && is_near && (slope + onward).is_finite()) {
            return Ok(());
        }
        // The kernel wants the old cells first, and the new ones behind them.
        for (k, &old) in old_cells.iter().enumerate() {
            *self.cell(count + k, lane) = std::mem::replace(self.cell(k, lane), old);
        }
        *self.kernels.control(Control::SWITCH, lane) = j as f64;
        // A slide right on a steep surface would make its Jacobian of nothing but rounding.
        let berth = if edge.is_graded { FINEST_GRADE * slope.abs() } else { 0.0 };
        *self.kernels.control(Control::LEVEL, lane) = g.clamp(level - berth, level + berth);
        let regime = self.members[lane].switching.regime.clone();
        let slot = self.kernels.slot(Part::Crossing(old_regime, regime))?;
        self.kernels.activate(1 << lane);
        self.kernels.enter(slot);
        self.kernels.run(slot, 1, row, &mut [])?;
        if self.is_finite(lane) {
            self.kernels.record(slot, 1, row, 1 << lane);
        } else {
            self.kernels.undo(1 << lane);
        }
        (0..count).for_each(|k| *self.cell(k, lane) = *self.cell(count + k, lane));
        Ok(())
    }
}
