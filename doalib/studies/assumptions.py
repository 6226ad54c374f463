"""The experiments that measure each assumption about the paper."""

from __future__ import annotations

import numpy as np

from doalib.coarray import dctm, edctm, noisy_eta
from doalib.estimators import ESTIMATORS, estimate, normalise
from doalib.estimators.grid import Grid, make_grid
from doalib.estimators.problem import Problem
from doalib.experiments.cache import Arrays
from doalib.experiments.runner import Chunk
from doalib.experiments.sweeps import Method
from doalib.metrics import squared_ospa
from doalib.simulation import Scene, adjoint, cross_terms, hermitian


def corrected_score(scene: Scene, chunk: Chunk, method: Method, cutoff: float) -> Arrays:
    """Squared OSPA when η is taken from the covariance in the ML score as well.

    That difference need not be a covariance, so its negative eigenvalues are set to zero. The
    coarray vector stays EDCTM's.
    """
    trials, array = chunk.simulate(scene), scene.array
    eta = cross_terms(scene.manifold, trials.source_covariance)
    values, vectors = np.linalg.eigh(trials.covariance - eta)
    corrected = hermitian(vectors * np.maximum(values, 0)[:, None] @ adjoint(vectors))
    shift = dctm(array, corrected) - edctm(array, trials.covariance, trials.eta)
    options = dict(method.options)
    found = estimate(array, corrected, scene.n_sources, method.name, eta=shift, **options)
    return {"ospa": squared_ospa(found.doas, scene.doas, cutoff)}


def symmetric_noise(scene: Scene, chunk: Chunk, method: Method, cutoff: float) -> Arrays:
    """Squared OSPA when the error of η′ has the same energy but is conjugate-symmetric."""
    trials = chunk.simulate(scene)
    error = noisy_eta(trials.eta, method.alpha or 0, chunk.rng(scene, 1)) - trials.eta
    found = method.apply(scene, trials, trials.eta + (error + error[:, ::-1].conj()) / np.sqrt(2))
    return {"ospa": squared_ospa(found.doas, scene.doas, cutoff)}


def printed_ospa(scene: Scene, chunk: Chunk, method: Method, cutoff: float) -> Arrays:
    """Each trial's term in the paper's printed formula, which squares the sum of the errors."""
    from scipy.optimize import linear_sum_assignment

    doas = method.apply(scene, chunk.simulate(scene)).doas
    costs = np.fmin(np.abs(doas[..., None] - scene.doas), cutoff)
    sums = np.array([cost[linear_sum_assignment(cost)].sum() for cost in costs])
    return {"ospa": sums**2 / scene.n_sources}


def without_lag_zero(scene: Scene, chunk: Chunk, method: Method, cutoff: float) -> Arrays:
    """Squared OSPA when the noise atom is fitted before the first correlation."""
    trials = chunk.simulate(scene)
    centre = dctm(scene.array, trials.covariance) * (scene.array.lags == 0)
    return {"ospa": squared_ospa(method.apply(scene, trials, centre).doas, scene.doas, cutoff)}


def rescaled(scene: Scene, chunk: Chunk, method: Method) -> Arrays:
    """The directions found in three times the covariance, which differs only by rounding."""
    covariance, options = 3 * chunk.simulate(scene).covariance, dict(method.options)
    return {"doas": estimate(scene.array, covariance, scene.n_sources, method.name, **options).doas}


def competing_noise_atom(scene: Scene, chunk: Chunk, method: Method) -> Arrays:
    """The D strongest DOAs when the noise atom must compete for a support of D + 1 atoms."""
    options, d = dict(method.options), scene.n_sources
    usual = make_grid(scene.array, options.pop("grid"))
    # Lag 0 becomes one more coordinate, and the noise atom one more atom, with no direction.
    grid, weight = Grid(scene.array, np.append(usual.angles, np.nan)), np.sqrt(0.5)
    grid.atoms = np.column_stack([np.nan_to_num(grid.atoms), np.full(grid.size, weight)])
    unit = normalise(chunk.simulate(scene).covariance)[0]
    problem = Problem(grid, unit, None, d + 1, scene.n_snapshots)
    folded = np.column_stack([problem.folded, weight * problem.centre])
    vars(problem).update(folded=folded, centre=0 * problem.centre)
    found = ESTIMATORS[method.name].solve(problem, **options)
    strength = np.where(np.isnan(found.doas), -1, np.abs(found.powers))
    return {"doas": np.sort(np.take_along_axis(found.doas, np.argsort(-strength)[:, :d], 1))}
