//! What a run under error control has to tell: the steps that it took, and why it gave up.

use super::streak::MAX_STREAK_STEPS;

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

impl Tally {
    /// Of the steps.
    pub(in crate::engine) fn since(self, earlier: &Self) -> Self {
        let (whole, explicit) = (self.whole - earlier.whole, self.explicit - earlier.explicit);
        Self { whole, explicit, stiff: self.stiff - earlier.stiff, ..Self::default() }
    }

    /// Whether runs with such rows and steps gain from sharing the lanes. All lanes wait whenever
    /// one takes other steps than the rest. So either hardly any row may need more than the
    /// cheapest step, or the rows must need so many that the driver has to take each anyway.
    pub(in crate::engine) fn keep_in_step(runs: impl IntoIterator<Item = (usize, Self)>) -> bool {
        const RARELY: usize = 40;
        const MANY_STEPS: usize = MAX_STREAK_STEPS + 1;
        /// Each run is allowed so many rows to find its step, as after a renewal or a refusal.
        const FIRST_ROWS: usize = 8;
        let (mut rows, mut whole, mut steps) = (0, 0, 0);
        for (own, tally) in runs {
            (rows, whole) = (rows + own, whole + own.min(tally.whole + FIRST_ROWS));
            steps += tally.explicit + MANY_STEPS * tally.stiff;
        }
        RARELY * (rows - whole) <= rows || steps >= MANY_STEPS * rows
    }
}
