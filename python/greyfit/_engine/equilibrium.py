"""Equilibria F(x, p) = 0 and their derivatives dx/dp = -(∂F/∂x)⁻¹ ∂F/∂p, for many p at once.

Newton's method comes first. Where it fails, each step is one of the implicit Euler method,
(σ - J) Δ = F, which follows the dynamics until they come near enough to rest (pseudo-transient
continuation). Every member's decisions follow from its own numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from greyfit._base.arrays import Array, Indices, Mask
from greyfit._model.param import Param

# From states, and the numbers of their members, to F, to its derivatives for the states and then
# for the parameters, and to its rounding errors in machine epsilons.
Rates: TypeAlias = Callable[[Array, Indices], tuple[Array, Array, Array]]

MAX_STEPS = 300
# Newton's last step is taken, and leaves about the square of this share of each state.
TOLERANCE = 1e-9
# A state whose equilibrium is zero gets this close, in units of its guess.
ZERO = 1e-14
ROUNDING = 64 * np.finfo(float).eps
# A matrix with such a condition number is singular but for rounding.
SINGULAR = 1e13
# An equilibrium of which rounding leaves this share in doubt gets a second look.
VAGUE = 1e-3
# It stands in for an infinite slope, which holds its state still.
STEEPEST = 1e100
# σ grows by this factor after a refused step, and shrinks by it after an accepted one.
FACTOR = 4.0


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("mij,mj->mi", matrices, vectors))


def inverses(matrices: Array, limit: float = SINGULAR) -> Array:
    """NaN where the diagonal of |A⁻¹| |A|, which no change of units alters, is beyond the limit."""
    usable = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
    found = np.full(matrices.shape, np.nan)
    found[usable] = np.linalg.inv(matrices[usable])
    found[~(np.einsum("mij,mji->mi", abs(found), abs(matrices)).max(axis=1) < limit)] = np.nan
    return found


def conserved_totals(rates: Array) -> Array:
    """Orthonormal rows ℓ with ℓ·F = 0, given rates F at more unrelated points than there are
    states."""
    rates = rates[np.isfinite(rates).all(axis=1)]
    if len(rates) <= rates.shape[1]:
        return np.empty((0, rates.shape[1]))
    sizes = np.where(rates.any(axis=0), np.abs(rates).max(axis=0), 1.0)
    scaled = rates / sizes
    scaled /= np.where(scaled.any(axis=1), np.abs(scaled).max(axis=1), 1.0)[:, None]
    _, values, vectors = np.linalg.svd(scaled, full_matrices=False)
    return np.linalg.qr((vectors[values <= 10 * values[0] / SINGULAR] / sizes).T)[0].T


def holding(guess: Param, rates: Rates) -> Rates:
    """The states that the guess has fixed are drawn to it, in place of their own rates."""
    held = np.flatnonzero(guess.fixed)

    def changed(x: Array, members: Indices) -> tuple[Array, Array, Array]:
        values, slopes, noise = rates(x, members)
        values[:, held], slopes[:, held], noise[:, held] = (guess.value - x)[:, held], 0.0, 0.0
        slopes[:, held, held] = -1.0
        return values, slopes, noise

    return changed


def _keeping(totals: Array, guess: Array, rates: Rates) -> Rates:
    """Adds a pull of the totals to those of the guess. Since ℓ·F = 0, the sum is zero only where
    both are, and its Jacobian is regular."""
    projection = totals.T @ totals

    def pulled(x: Array, members: Indices) -> tuple[Array, Array, Array]:
        values, slopes, noise = rates(x, members)
        by_state = slopes[..., : len(guess)]
        strength = np.abs(by_state * (projection != 0)).max(axis=(1, 2))
        strength = np.where((strength > 0) & (strength < np.inf), strength, 1.0)[:, None]
        by_state -= strength[..., None] * projection
        pull = strength * np.einsum("ij,mj->mi", projection, guess - x)
        return (
            values + pull,
            slopes,
            noise + strength * np.einsum("ij,mj->mi", abs(projection), abs(x)),
        )

    return pulled


def _anchoring(guess: Array, rates: Rates) -> Rates:
    """A state that nothing moves, at its guess or at zero, stays there. An empty tank is such."""

    def anchored(x: Array, members: Indices) -> tuple[Array, Array, Array]:
        values, slopes, noise = rates(x, members)
        is_idle = (values == 0) & ~slopes.any(axis=2) & ((x == guess) | (x == 0))
        member, state = np.nonzero(is_idle)
        slopes[member, state, state] = -1.0
        return values, slopes, noise

    return anchored


def _is_at_rest(rates: Rates, x: Array, members: Indices, guess: Array) -> Mask:
    values, slopes, noise = rates(x, members)
    slack = _times(abs(slopes[..., : len(guess)]), TOLERANCE * abs(x) + ZERO * abs(guess))
    return np.asarray((abs(values) <= 10 * slack + ROUNDING * noise).all(axis=1))


def _confined(x: Array, step: Array, guess: Param) -> Array:
    """Where a step ends. It stops at zero, since many a rate has a pole just beyond."""
    trial = np.clip(x + step, guess.min, guess.max)
    return np.where(np.sign(trial) * np.sign(x) < 0, 0.0, trial)


def _search(rates: Rates, guess: Param, count: int) -> tuple[Array, Array, Array, Mask]:
    """The last states, F's derivatives and rounding errors there, and which members have come to
    rest."""
    nx, at = guess.value.size, np.arange(count)
    x, shift, found = np.tile(guess.value, (count, 1)), np.zeros(count), np.zeros(count, bool)
    values, slopes, noise = rates(x, at)
    at = at[np.isfinite(values).all(axis=1)]
    for _ in range(MAX_STEPS):
        if len(at) == 0:
            break
        # An infinite slope, as of a root at zero, says nothing of how far to go.
        jacobian = np.nan_to_num(slopes[at, :, :nx], posinf=0.0, neginf=0.0)
        inverse = inverses(-jacobian)
        allowed = TOLERANCE * abs(x[at]) + ZERO * abs(guess.value)
        allowed += ROUNDING * _times(abs(inverse), noise[at])
        is_last = (abs(_times(inverse, values[at])) <= allowed).all(axis=1)
        is_last |= ~values[at].any(axis=1)
        if (is_shifted := (shift[at] > 0) & ~is_last).any():
            shifts = shift[at[is_shifted], None, None] * np.eye(nx)
            inverse[is_shifted] = inverses(shifts - jacobian[is_shifted])
        trial = _confined(x[at], _times(inverse, values[at]), guess)
        new, move = rates(trial, at), trial - x[at]
        # A step is good if what would correct it for the curvature is much shorter (Deuflhard).
        correction = _times(inverse, new[0] - values[at] - _times(jacobian, move))
        sizes = abs(x[at]) + abs(move)
        sizes += 1e-3 * sizes.max(axis=1, keepdims=True)
        is_good = np.abs(correction / sizes).max(axis=1) < 0.5 * np.abs(move / sizes).max(axis=1)
        is_good = (is_good | is_last) & np.isfinite(new[0] + trial).all(axis=1)
        for known, fresh in zip((x, values, slopes, noise), (trial, *new), strict=True):
            known[at[is_good]] = fresh[is_good]
        fastest = np.abs(jacobian).max(axis=(1, 2))
        raised = np.where(shift[at] > 0, shift[at], np.where(fastest > 0, fastest, 1.0))
        is_stuck = ~move.any(axis=1) & (shift[at] > FACTOR**2 * nx * fastest)
        shift[at] = np.where(is_good, shift[at] / FACTOR, FACTOR * raised)
        found[at], at = is_last, at[~(is_last | is_stuck)]
    return x, slopes, noise, found


def _is_asymptote(rates: Rates, x: Array, by_state: Array, blur: Array, at: Indices) -> Mask:
    """A rate that only approaches zero rounds to it at last. Its slope then changes within the
    `blur` that rounding leaves of the state."""
    moved = rates(x[at] + blur[at], at)[1][..., : x.shape[1]]
    changes = _times(abs(moved - by_state[at]), blur[at])
    return np.asarray((changes > 0.01 * _times(abs(by_state[at]), blur[at])).any(axis=1))


def equilibria(rates: Rates, guess: Param, totals: Array, count: int) -> tuple[Array, Array]:
    """Members × states, and members × states × parameters. NaN where there is none, or where it is
    one of a continuum and so has no derivative."""
    nx = guess.value.size
    with np.errstate(all="ignore"):
        pulled = _keeping(totals, guess.value, rates) if len(totals) else rates
        x, slopes, noise, found = _search(_anchoring(guess.value, pulled), guess, count)
        if len(totals):
            found &= _is_at_rest(rates, x, np.arange(count), guess.value)
        by_state, by_params = np.split(slopes, [nx], axis=2)
        inverse = inverses(-np.clip(by_state, -STEEPEST, STEEPEST))
        # A guess that is at rest whatever the parameters needs no inverse.
        inverse[(x == guess.value).all(axis=1) & ~by_params.any(axis=(1, 2))] = 0.0
        found &= np.isfinite(inverse).all(axis=(1, 2))
        blur = ROUNDING * _times(abs(inverse), noise)
        if len(vague := np.flatnonzero(found & ((blur > VAGUE * abs(x)) & (x != 0)).any(axis=1))):
            found[vague] = ~_is_asymptote(pulled, x, by_state, np.where(x != 0, blur, 0.0), vague)
        x[~found] = np.nan
        return x, np.where(found[:, None, None], np.einsum("mij,mjk->mik", inverse, by_params), 0.0)
