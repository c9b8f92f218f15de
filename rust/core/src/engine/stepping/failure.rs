//! What a run under error control has to tell: the steps that it took, and why it gave up.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The solution itself, or its rate, grows without bound.
    BlowUp,
    /// The right-hand side is not finite here, however short the step.
    NotFinite,
    /// The tolerance asks for steps that no longer advance the time.
    StepTooSmall,
    /// Stability asks for more steps than a run may take.
    TooStiff,
    /// Accuracy does, or the switches do.
    TooManySteps,
    Chattering,
}

impl Cause {
    pub fn name(self) -> &'static str {
        match self {
            Self::BlowUp => "blow-up",
            Self::NotFinite => "not finite",
            Self::StepTooSmall => "step too small",
            Self::TooStiff => "too stiff",
            Self::TooManySteps => "too many steps",
            Self::Chattering => "chattering",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub cause: Cause,
    /// The row that was left, and the fraction of the way to the next.
    pub row: usize,
    pub fraction: f64,
    /// On a timeline, where rows and fractions do not tell it.
    pub time: Option<f64>,
    /// The state that changes fastest for its size, and its value.
    pub state: usize,
    pub value: f64,
}

/// Steps, by what became of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Accepted ones that took a whole row by the cheapest method.
    pub whole: usize,
    pub explicit: usize,
    pub stiff: usize,
    /// For their error, or to end at a switch.
    pub refused: usize,
    /// Those that found a jump.
    pub switches: usize,
    /// Whether an interval after the first took stiff steps or many, and so may hide a fast event.
    pub is_eventful: bool,
}
