//! The parts that take steps under error control, and measure each against its tolerance.

use super::{Bank, Builder, Control, FINEST_GRADE, LEAST_RANGE, Outputs};
use crate::error::Result;
use crate::graph::simplify::Pace;
use crate::graph::{Function, Graph, Id, Op};
use crate::integrate::field::{Field, Regime, Site};
use crate::integrate::{Formula, Kind, Method, Span};

/// Keeps a state that is zero throughout from giving 0 / 0.
const LEAST_SIZE: f64 = 1e-280;
/// Steps are graded down to this share of a state's absolute tolerance, or to its rounding. What is
/// left out errs by the same root of that as the model has.
const GRADED_TO: f64 = 1e-5;
/// A stiff step that cannot be trusted reports this ratio, which about halves the next one.
const SINGULAR_RATIO: f64 = 8.0;

impl Builder<'_> {
    pub(super) fn extremes(&mut self) -> Vec<Id> {
        let (x, graph) = (self.x(), &mut self.graph);
        let (lowest, highest) = self.memory.split_at(x.len());
        let mut next = Vec::from_iter(x.iter().zip(lowest).map(|(&x, &low)| graph.smaller(x, low)));
        next.extend(x.iter().zip(highest).map(|(&x, &high)| graph.larger(x, high)));
        next
    }

    fn rtol(&mut self) -> Id {
        let last_constant = self.dynamics.paces.iter().rposition(|&pace| pace == Pace::Run);
        let place = last_constant.expect("error control has its tolerance among the constants");
        self.graph.regrouped(&self.row, place, &[1])[0]
    }

    /// The factor that turns a step's errors into multiples of rtol.
    fn in_tolerances(&mut self, error_factor: Id) -> Id {
        let (one, rtol) = (self.graph.constant(1.0), self.rtol());
        let inverse = self.graph.div(one, rtol);
        self.graph.mul(inverse, error_factor)
    }

    /// For each covariance between two states, its place and those of their variances. It counts
    /// against the two deviations, however small the correlation is.
    fn covariances(&self) -> Vec<[usize; 3]> {
        let (order, n) = (self.dynamics.scheme.covariance_order, self.dynamics.n_blocks);
        let place = |i: usize, j: usize| n - order * (order + 1) / 2 + i * (i + 1) / 2 + j;
        let pairs = (0..order).flat_map(|i| (0..i).map(move |j| (i, j)));
        pairs.map(|(i, j)| [place(i, j), place(i, i), place(j, j)]).collect()
    }

    /// The `values` at the state that the row leaves, and the row's other outputs.
    fn after_row(&mut self, row: &Function, values: &[Id]) -> [Vec<Id>; 2] {
        let (function, [mut state, memory]) = (self.graph.finish(values), self.through_row(row));
        let rest = state.split_off(self.dynamics.n_blocks);
        let inputs = [&state[..], &self.row[state.len()..], &memory, &self.controls].concat();
        [self.graph.inline(&function, &inputs), rest]
    }

    pub(super) fn whole_row(
        &mut self,
        method: Method,
        steps: usize,
        row: &Function,
    ) -> Result<Outputs> {
        let regime = Regime { sliding: Vec::new(), as_written: true };
        let mut field = Field::new(self.dynamics, &regime);
        let (formula, rates) = (Formula::new(method, &mut field)?, field.rates());
        let (mut x, interval, guards) = (self.x(), self.interval(), field.guards());
        let marks = (0..=steps).map(|mark| self.graph.constant(mark as f64 / steps as f64));
        let marks = Vec::from_iter(marks);
        let (width, h) = (marks[1], self.graph.over(interval, steps as f64));
        let mut site = self.site(&rates, false);
        let (mut ends, mut error, mut seen, mut factor) = (Vec::new(), Vec::new(), Vec::new(), h);
        for pair in marks.windows(2) {
            let step = formula.step(&mut site, &x, Span { start: pair[0], end: pair[1], width, h });
            // A switch is passed if it lies between the start, the end, or two of the stages.
            let stages = std::mem::take(&mut site.points);
            let stages =
                stages.chunks(x.len() + 1).map(|point| (&point[..x.len()], point[x.len()]));
            let stages =
                stages.enumerate().filter(|(i, _)| [0, 2, 3].contains(i)).map(|(_, at)| at);
            for (x, fraction) in stages.chain([(&step.next[..], pair[1])]) {
                seen.extend(site.call(&guards, x, fraction).into_iter().step_by(2));
            }
            ends.extend(&step.next);
            error.extend(step.error);
            (x, factor) = (step.next, step.error_factor);
        }
        let factor = vec![self.in_tolerances(factor)];
        let [mut ends, error, factor, seen] = self.simplify([ends, error, factor, seen]);

        // The sum of min(0, size² - error²) takes fewer operations than the largest ratio would.
        let [floors, ceilings] = [Bank::SquaredFloors, Bank::SquaredCeilings].map(|b| self.bank(b));
        let (covariances, graph) = (self.covariances(), &mut self.graph);
        let zero = graph.constant(0.0);
        let squared_size = |i: usize| {
            let size = graph.fma(ends[i], ends[i], floors[i % x.len()]);
            graph.smaller(ceilings[i % x.len()], size)
        };
        let mut sizes = Vec::from_iter((0..ends.len()).map(squared_size));
        for (sizes, ends) in sizes.chunks_mut(x.len()).zip(ends.chunks(x.len())) {
            for &[place, first, second] in &covariances {
                let product = graph.mul(ends[first], ends[second]);
                sizes[place] = graph.larger(product, sizes[place]);
            }
        }
        let shortfall = |i: usize| {
            let error = graph.mul(factor[0], error[i]);
            let minus = graph.neg(error);
            let margin = graph.fma(minus, error, sizes[i]);
            let shortfall = graph.smaller(zero, margin);
            graph.total(shortfall)
        };
        let shortfalls = (0..ends.len()).map(shortfall).collect();
        let total = graph.reduce(shortfalls, Graph::add).unwrap_or(zero);
        let mut refusals = vec![graph.apply(Op::Ne, &[total, zero])];
        let switches = &self.dynamics.switches.families;
        for (j, switch) in switches.iter().enumerate() {
            let values = Vec::from_iter(seen.iter().copied().skip(j).step_by(switches.len()));
            let [low, high] = [Graph::smaller, Graph::larger]
                .map(|extreme| graph.reduce(values.clone(), extreme).unwrap_or(zero));
            let level = if switch.is_periodic() { graph.apply(Op::Floor, &[high]) } else { zero };
            // Even to touch a jump changes the rate.
            let below = if switch.kind == Kind::Jump { Graph::le } else { Graph::lt };
            let tests = [below(graph, low, level), graph.le(level, high), graph.lt(low, high)];
            refusals.extend(graph.reduce(tests.into(), Graph::and));
            if switch.is_steep {
                let (change, below) = (graph.sub(high, low), graph.neg(high));
                let distance = graph.larger(low, below);
                refusals.push(graph.lt(distance, change));
            }
        }
        if self.dynamics.is_uneven {
            let interval = self.interval();
            refusals.push(self.graph.lt(self.controls[Control::LONGEST], interval));
        }
        let refused = self.graph.reduce_all(refusals, Graph::or).unwrap_or(zero);
        let values =
            [ends.split_off(ends.len() - x.len()), self.extremes(), vec![refused]].concat();
        let [values, rest] = self.after_row(row, &values);
        let (next, (extremes, refused)) =
            (&values[..x.len()], values[x.len()..].split_at(self.memory.len()));
        Ok(([next, &rest, extremes].concat(), vec![self.interval(), refused[0]]))
    }

    /// The sides to which a step locks its kinks. They replace the values among its first `guards`,
    /// so that the driver cannot see them otherwise than the step does.
    fn sides(&mut self, guards: &mut [Id]) -> Vec<Id> {
        let (cells, graph, controls) = (self.cells(false), &mut self.graph, &self.controls);
        let [zero, half] = [0.0, 0.5].map(|value| graph.constant(value));
        let mut sides = Vec::new();
        for (j, switch) in self.dynamics.switches.families.iter().enumerate() {
            let side = if switch.kind == Kind::Jump {
                graph.sub(cells[j], half)
            } else {
                let [g, slope] = [guards[2 * j], guards[2 * j + 1]];
                let (ahead, is_finite) =
                    (graph.fma(controls[Control::AHEAD], slope, g), graph.is_finite(slope));
                guards[2 * j] = graph.select(is_finite, ahead, g);
                guards[2 * j]
            };
            sides.push(graph.select(controls[Control::LOCKS], side, zero));
        }
        sides
    }

    /// Near a steep switch, g may at most double or halve in a step, until it is as good as
    /// zero. `guards` are at the step's ends. Returns the most of that allowance that it takes up,
    /// and whether it passes a g that is all rounding, which no shorter step would do better.
    fn grade(&mut self, field: &mut Field, regime: &Regime, guards: [&[Id]; 2]) -> Option<[Id; 2]> {
        let families = self.dynamics.switches.families.iter().enumerate();
        let slides = |j: usize| regime.sliding.contains(&j);
        let steep =
            families.filter(|(_, f)| f.is_steep && !(f.first..f.first + f.size).all(slides));
        let steep = Vec::from_iter(steep);
        if steep.is_empty() {
            return None;
        }
        let (x, floors, rtol) = (self.x(), self.bank(Bank::Floors), self.rtol());
        let [start, width] = [Control::START, Control::WIDTH].map(|place| self.controls[place]);
        let (values, noise) = (field.guards(), field.guard_noise());
        let (lasting, spared) =
            (self.bank(Bank::LastingFloors), self.graph.constant(GRADED_TO - 1.0));
        let mut site = self.site(&values, false);
        let blur = site.graph.moved(&floors, spared, &lasting);
        let tolerated = site.graph.moved(&x, rtol, &blur);
        let (beside, noise) = (site.call(&values, &tolerated, start), site.call(&noise, &x, start));
        let graph = &mut self.graph;
        let [zero, finest, least] = [0.0, FINEST_GRADE, LEAST_SIZE].map(|v| graph.constant(v));
        let (mut largest, mut is_rounding) = (zero, zero);
        for (j, family) in steep {
            let [first, last] = guards.map(|guards| guards[2 * j]);
            let [change, blur] = [last, beside[2 * j]].map(|g| graph.sub(g, first));
            let [first, last, change, blur] = [first, last, change, blur].map(|id| graph.abs(id));
            let slides = family.among(graph, &regime.sliding);
            let change = graph.select(slides, zero, change);
            let (nearer, rounding) =
                (graph.smaller(first, last), graph.times(64.0 * f64::EPSILON, noise[j]));
            let allowance = graph.reduce(vec![nearer, blur, rounding, least], Graph::add)?;
            let share = graph.div(change, allowance);
            // A NaN must not hide the others' shares.
            let share = if family.size > 1 { graph.larger(share, zero) } else { share };
            let share = graph.reduce_all(vec![share], Graph::larger)?;
            largest = graph.larger(share, largest);
            let (is_near, moves) = (graph.le(nearer, rounding), graph.lt(zero, change));
            let passes = graph.and(is_near, moves);
            is_rounding = graph.reduce_all(vec![is_rounding, passes], Graph::or)?;
        }
        let (most, is_finest) = (graph.div(width, finest), graph.le(width, finest));
        Some([graph.smaller(most, largest), graph.and(is_rounding, is_finest)])
    }

    /// What each state's error counts against, in a step to `next`. Far from zero, a small change
    /// matters: a pressure may vary by 1 Pa in 10⁵.
    fn sizes(&mut self, next: &[Id]) -> Vec<Id> {
        let (x, floors, extremes) = (self.x(), self.bank(Bank::Floors), self.extremes());
        let (earlier, graph) = (self.bank(Bank::Ranges), &mut self.graph);
        let [least, share] = [LEAST_SIZE, LEAST_RANGE].map(|value| graph.constant(value));
        let size = |i: usize| {
            let (lowest, highest) =
                (graph.smaller(next[i], extremes[i]), graph.larger(next[i], extremes[x.len() + i]));
            let ([old, new], range) =
                ([x[i], next[i]].map(|id| graph.abs(id)), graph.sub(highest, lowest));
            let range = graph.larger(range, earlier[i]);
            let (own, range) = (graph.larger(old, new), graph.fma(share, old, range));
            let (size, floor) = (graph.smaller(own, range), graph.add(floors[i], least));
            graph.larger(size, floor)
        };
        let mut sizes = Vec::from_iter((0..x.len()).map(size));
        for [place, first, second] in self.covariances() {
            let [first, second] = [first, second].map(|i| self.graph.apply(Op::Sqrt, &[sizes[i]]));
            let product = self.graph.mul(first, second);
            sizes[place] = self.graph.larger(product, sizes[place]);
        }
        sizes
    }

    pub(super) fn step(&mut self, method: Method, regime: &Regime) -> Result<Outputs> {
        let mut field = Field::new(self.dynamics, regime);
        let (formula, rates) = (Formula::new(method, &mut field)?, field.rates());
        let (x, interval, guards) = (self.x(), self.interval(), field.guards());
        let [start, width] = [Control::START, Control::WIDTH].map(|place| self.controls[place]);
        let (end, h) = (self.graph.add(start, width), self.graph.mul(width, interval));
        let mut first = self.site(&rates, false).call(&guards, &x, start);
        let unshifted = first.clone();
        let sides = self.sides(&mut first);
        let mut site = Site { sides, ..self.site(&rates, false) };
        let step = formula.step(&mut site, &x, Span { start, end, width, h });
        let (last, points) = (site.call(&guards, &step.next, end), site.points);
        let grade =
            self.grade(&mut field, regime, [&unshifted, &last]).map_or(Vec::new(), Vec::from);
        let (guards, factor) =
            ([first, last].concat(), vec![self.in_tolerances(step.error_factor)]);
        let groups =
            [step.next, step.error, factor, Vec::from_iter(step.is_singular), grade, guards];
        let [outputs, error, factor, is_singular, grade, guards] =
            self.simplify_step(groups, points);

        let (guards, sizes, graph) = (self.paired(&guards), self.sizes(&outputs), &mut self.graph);
        let least = graph.constant(LEAST_SIZE);
        let ratio = |(&error, size): (&Id, Id)| {
            let error = graph.abs(error);
            graph.div(error, size)
        };
        let ratios = Vec::from_iter(error.iter().zip(sizes).map(ratio));
        let [largest, sum] = [Graph::larger, Graph::add]
            .map(|combine| graph.reduce_all(ratios.clone(), combine).unwrap_or(least));
        let [singular, nan] = [SINGULAR_RATIO, f64::NAN].map(|value| graph.constant(value));
        let mut ratio = graph.mul(largest, factor[0]);
        if let [grade, is_rounding] = grade[..] {
            // In this power it sets the next step's size as an error does.
            let power = graph.reduce(vec![grade; method.error_order() as usize], Graph::mul);
            ratio = graph.select(is_rounding, least, ratio);
            ratio = graph.larger(power.unwrap_or(grade), ratio);
        }
        if let [is_singular] = is_singular[..] {
            let worse = graph.larger(ratio, singular);
            ratio = graph.select(is_singular, worse, ratio);
        }
        let is_finite = graph.is_finite(sum);
        let reports = [vec![graph.select(is_finite, ratio, nan)], guards].concat();
        Ok(([outputs, self.extremes()].concat(), reports))
    }
}
