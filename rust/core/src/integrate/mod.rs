//! From one row to the next in continuous time: the integrators, written out on graphs.
//!
//! Nothing here runs. Each `Part` is one piece of straight-line work, such as one step of one
//! method, and `engine::stepping` decides which to run when.

mod explicit;
mod field;
mod parts;
mod rosenbrock;
mod sparse_lu;
mod switches;

pub(crate) use field::Regime;
pub(crate) use parts::{Bank, Control, FINEST_GRADE, LEAST_RANGE, Part, PartFunction, Report};
pub(crate) use switches::Kind;

use crate::error::{Error, Result, ensure};
use crate::graph::jacobian::used_nonlinearly;
use crate::graph::simplify::Pace;
use crate::graph::{Function, Graph, Id, Node};
use field::{Field, Site};
use rosenbrock::Rosenbrock;
use std::sync::OnceLock;
use switches::{Switches, without_plateaus};

/// The most that a Jacobian, or its factorisation, may take. As arrays it is only a list of places,
/// and not code.
const MAX_ARRAY_OPERATIONS: usize = 10_000_000;
const MAX_OPERATIONS: usize = 1_000_000;
const MAX_SUBSTEPS: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Method {
    Euler,
    Rk4,
    Tsitouras,
    Rodas3,
    Rodas4,
}

impl Method {
    /// The power of the step size with which the error estimate grows.
    pub fn error_order(self) -> i32 {
        match self {
            Self::Euler => 2,
            Self::Rodas3 => 3,
            Self::Rk4 | Self::Rodas4 => 4,
            Self::Tsitouras => 5,
        }
    }

    /// The most that the step size times the fastest rate may be, safely within the stable region.
    pub fn stability(self) -> f64 {
        match self {
            Self::Euler => 1.5,
            Self::Rk4 | Self::Tsitouras => 2.5,
            Self::Rodas3 | Self::Rodas4 => f64::INFINITY,
        }
    }

    pub fn is_stiff(self) -> bool {
        self.stability().is_infinite()
    }
}

/// How a model in continuous time is stepped.
#[derive(Clone)]
pub struct Scheme {
    pub(crate) steps: Steps,
    /// Whether an interval that cannot be crossed leaves the state as it was, and not NaN.
    pub(crate) is_forgiving: bool,
    /// The last states are the lower triangle, row by row, of a covariance of this order.
    pub(crate) covariance_order: usize,
}

#[derive(Clone)]
pub(crate) enum Steps {
    Fixed { method: Method, count: usize },
    Controlled(ErrorControl),
}

#[derive(Clone)]
pub(crate) struct ErrorControl {
    /// The method with which a run starts, and the one that it may change to.
    pub method: Method,
    pub stiff_method: Option<Method>,
    /// The cheapest method, for intervals that need only one step.
    pub cheapest: Option<Method>,
    /// Without absolute tolerances, the floors follow the states' sizes.
    pub has_atol: bool,
}

impl Scheme {
    pub fn fixed(method: &str, count: usize) -> Result<Self> {
        let method = match method {
            "euler" => Method::Euler,
            "rk4" => Method::Rk4,
            "rosenbrock" => Method::Rodas3,
            _ => return Err(Error::Invalid(format!("{method:?} takes no fixed steps"))),
        };
        ensure!((1..=MAX_SUBSTEPS).contains(&count), "{count} substeps are out of range");
        Ok(Self { steps: Steps::Fixed { method, count }, is_forgiving: false, covariance_order: 0 })
    }

    /// A record's last constant is its rtol, so that another tolerance needs no other code. With
    /// `has_atol`, each state's atol comes before that.
    pub fn controlled(method: &str, has_atol: bool) -> Result<Self> {
        let (method, stiff_method, cheapest) = match method {
            "auto" => (Method::Tsitouras, Some(Method::Rodas4), Some(Method::Rk4)),
            "euler" => (Method::Euler, None, Some(Method::Euler)),
            "rk4" => (Method::Rk4, None, Some(Method::Rk4)),
            "rosenbrock" => (Method::Rodas4, None, None),
            _ => return Err(Error::Invalid(format!("there is no method {method:?}"))),
        };
        let control = ErrorControl { method, stiff_method, cheapest, has_atol };
        Ok(Self { steps: Steps::Controlled(control), is_forgiving: false, covariance_order: 0 })
    }

    pub fn forgiving(self, is_forgiving: bool) -> Self {
        Self { is_forgiving, ..self }
    }

    pub fn with_covariance(self, covariance_order: usize) -> Self {
        Self { covariance_order, ..self }
    }
}

/// Equal steps that follow each other. Their first mark and their width count in substeps.
#[derive(Clone, Copy)]
pub(crate) struct Stretch {
    pub mark: f64,
    pub width: f64,
    pub steps: usize,
}

/// The fixed steps of one interval. A stiff system's fast transients follow the start, or a jump of
/// the input. So its first substep is graded: each doubling of the substeps adds a quartering.
pub(crate) fn stretches(method: Method, count: usize) -> impl Iterator<Item = Stretch> {
    let levels = if method.is_stiff() { count.ilog2() as i32 } else { 0 };
    let graded = (0..=levels).rev().filter(move |_| levels > 0).map(move |level| {
        let end = 0.25f64.powi(level);
        let mark = if level == levels { 0.0 } else { end / 4.0 };
        Stretch { mark, width: end - mark, steps: 1 }
    });
    let first = usize::from(levels > 0);
    graded.chain([Stretch { mark: first as f64, width: 1.0, steps: count - first }])
}

/// Where a step lies, in fractions of its interval, and its size in units of time.
#[derive(Clone, Copy)]
struct Span {
    start: Id,
    end: Id,
    width: Id,
    h: Id,
}

impl Span {
    fn at(self, graph: &mut Graph, node: f64) -> Id {
        let offset = graph.times(node, self.width);
        if node == 1.0 { self.end } else { graph.add(self.start, offset) }
    }
}

struct Step {
    next: Vec<Id>,
    /// Times `error_factor`, the estimate of each state's error.
    error: Vec<Id>,
    error_factor: Id,
    /// Whether the linear system of a stiff step cannot be trusted.
    is_singular: Option<Id>,
}

/// A method, with all that it needs to be written out for one field.
enum Formula {
    Explicit(fn(&mut Site, &[Id], Span) -> Step),
    Stiff(Box<Rosenbrock>),
}

impl Formula {
    fn new(method: Method, field: &mut Field) -> Result<Self> {
        let tableau = match method {
            Method::Euler => return Ok(Self::Explicit(explicit::euler)),
            Method::Rk4 => return Ok(Self::Explicit(explicit::rk4)),
            Method::Tsitouras => return Ok(Self::Explicit(explicit::tsitouras)),
            Method::Rodas3 => &rosenbrock::RODAS3,
            Method::Rodas4 => &rosenbrock::RODAS4,
        };
        let limit = if field.has_array_state() { MAX_ARRAY_OPERATIONS } else { MAX_OPERATIONS };
        let stiff =
            field.linearised(limit).and_then(|known| Rosenbrock::new(tableau, known, limit));
        stiff.map(Box::new).map(Self::Stiff).ok_or_else(|| {
            Error::Invalid(format!(
                "the model's Jacobian is too large and too dense for the stiff method: it would \
                 take more than the limit of {} million operations per step",
                limit / 1_000_000
            ))
        })
    }

    fn step(&self, site: &mut Site, x: &[Id], span: Span) -> Step {
        match self {
            Self::Explicit(step) => step(site, x, span),
            Self::Stiff(method) => method.step(site, x, span),
        }
    }
}

/// A right-hand side and its scheme.
pub(crate) struct Dynamics {
    pub scheme: Scheme,
    pub switches: Switches,
    /// From [state, context, fraction for the hold, fraction for the time] to [rates, interval].
    field: Function,
    pub n_states: usize,
    /// For each state, whether it enters the rates only with coefficients that never change.
    pub is_linear: Vec<bool>,
    /// Whether the intervals' lengths change from row to row.
    pub is_uneven: bool,
    /// Of the state and the context: the parameters, the constants, the row and its columns.
    paces: Vec<Pace>,
    /// The sizes of their blocks, and how many of those the state has.
    sizes: Vec<usize>,
    n_blocks: usize,
    stiff_price: OnceLock<f64>,
}

impl Dynamics {
    pub fn new(
        field: &Function,
        scheme: Scheme,
        (paces, sizes): (Vec<Pace>, Vec<usize>),
        n_params: usize,
    ) -> Result<Self> {
        let n_states = paces.iter().filter(|&&pace| pace == Pace::State).count();
        ensure!(
            field.n_inputs() == paces.len() + 2 && field.n_outputs() == n_states + 1,
            "the right-hand side does not match the stage's signature"
        );
        let mut graph = Graph::default();
        let inputs = graph.inputs(&[&sizes[..], &[1, 1]].concat());
        let n_blocks = n_states / sizes[0];
        let order = scheme.covariance_order;
        ensure!(
            order == 0 || order < n_blocks && order * (order + 1) / 2 < n_blocks,
            "the states do not hold the covariance"
        );
        let outputs = graph.inline(field, &inputs);
        let outputs = graph.regrouped(&outputs, 0, &[&sizes[..n_blocks], &[1]].concat());
        let mut field = graph.finish(&outputs);
        let is_fixed =
            |id| matches!(graph.node(id), Node::Input(i) if paces.get(i) == Some(&Pace::Run));
        let changing = Vec::from_iter(inputs.iter().copied().filter(|&id| !is_fixed(id)));
        let is_uneven = graph.dependents(changing.iter().copied())[outputs[n_blocks]];
        let is_bent = used_nonlinearly(&graph, &changing);
        let is_linear = (0..n_states).map(|state| !is_bent[inputs[state / sizes[0]]]).collect();
        let switches = match &scheme.steps {
            Steps::Fixed { .. } => Switches::default(),
            Steps::Controlled(ErrorControl { has_atol, .. }) => {
                let n_fixed = paces.iter().filter(|&&pace| pace == Pace::Run).count();
                let n_tolerances = 1 + usize::from(*has_atol) * n_states;
                ensure!(n_fixed >= n_params + n_tolerances, "the constants lack the tolerances");
                field = without_plateaus(&field, n_states);
                Switches::of(&field, n_states, n_params)
            }
        };
        Ok(Self {
            scheme,
            switches,
            field,
            n_states,
            is_linear,
            is_uneven,
            paces,
            sizes,
            n_blocks,
            stiff_price: OnceLock::new(),
        })
    }

    pub fn error_control(&self) -> Option<&ErrorControl> {
        if let Steps::Controlled(control) = &self.scheme.steps { Some(control) } else { None }
    }

    pub fn field(&self) -> &Function {
        &self.field
    }

    /// The step that most intervals take.
    pub fn typical_step(&self) -> Part {
        let step = |control: &ErrorControl| Part::Step(control.method, Regime::default());
        self.error_control().map_or(Part::Substep, step)
    }

    /// Roughly how many explicit steps cost as much as a stiff one; infinite if it is too large.
    pub fn stiff_price(&self) -> f64 {
        *self.stiff_price.get_or_init(|| {
            let mut field = Field::new(self, &Regime::default());
            let Ok(Formula::Stiff(stiff)) = Formula::new(Method::Rodas4, &mut field) else {
                return f64::INFINITY;
            };
            let explicit = 7 * self.field.extent() + 28 * self.n_states;
            1.0 + stiff.extra_work() as f64 / explicit as f64
        })
    }
}
