"""Counting the sources of random scenes, by `count_sources` and by two eigenvalue baselines."""

from __future__ import annotations

import numpy as np

from doalib.arrays import LinearArray
from doalib.checks import MAX_SOURCES, AnyArray, ComplexArray, FloatArray, IntArray
from doalib.coarray import dctm
from doalib.estimators.count import count_sources
from doalib.experiments.cache import Arrays
from doalib.experiments.runner import Chunk
from doalib.simulation import Scene, adjoint, hermitian, simulate
from doalib.studies.ml_efficiency import WIDEST_SINE, beamwidth, spaced_sines


def mdl(covariance: ComplexArray, n_snapshots: int) -> IntArray:
    """The count of least description length, by Wax and Kailath (1985)."""
    values = np.linalg.eigvalsh(covariance)
    values = np.maximum(values, 1e-12 * values[..., -1:])
    n = values.shape[-1]
    rest = np.arange(1, n + 1)
    unequal = rest * np.log(values.cumsum(-1) / rest) - np.log(values).cumsum(-1)
    length = n_snapshots * unequal + (n**2 - rest**2) / 2 * np.log(n_snapshots)
    return np.asarray(length[..., ::-1].argmin(-1))


def sorte(values: AnyArray) -> IntArray:
    """The k at which dropping gap k between descending eigenvalues most lowers the gaps' variance.

    This is SORTE, by He et al. (2010). It runs from 1 to three less than the number of eigenvalues.
    """
    gaps = -np.diff(np.sort(values)[..., ::-1])
    if gaps.shape[-1] < 3:
        return np.ones(gaps.shape[:-1], int)
    spread = np.stack([gaps[..., k:].var(-1) for k in range(gaps.shape[-1] - 1)], -1)
    before, after = spread[..., :-1], spread[..., 1:]
    ratio = np.divide(after, before, out=np.full(after.shape, np.inf), where=before > 0)
    return np.asarray(ratio.argmin(-1) + 1)


def coarray_eigenvalues(array: LinearArray, covariance: ComplexArray) -> FloatArray:
    """The roots of the eigenvalues of the spatially smoothed coarray covariance, lags averaged.

    They are the sizes of the eigenvalues of the Toeplitz matrix of the coarray's central part.
    """
    lags = np.arange(array.uniform_extent + 1)
    vector = dctm(array, covariance, average=True)
    toeplitz = vector[..., len(array.lags) // 2 + lags[:, None] - lags]
    return np.abs(np.linalg.eigvalsh(toeplitz))


def most_that_fit(array: LinearArray, separation: float) -> int:
    """How many sources the array can identify and a random scene can hold.

    Parameters
    ----------
    array : LinearArray
    separation : float
        The least distance between two sines, in beamwidths.

    Returns
    -------
    int

    Examples
    --------
    >>> most_that_fit(doalib.named_array("ula", 8), 0.5)
    7
    """
    gaps = 2 * WIDEST_SINE / max(separation * beamwidth(array), 1e-9)
    return min(len(array.lags) // 2, int(gaps) + 1)


def draw(
    like: Scene,
    count: int,
    spread_db: float,
    separation: float,
    trials: int,
    rng: np.random.Generator,
) -> ComplexArray:
    """Sample covariances with the array, SNR and T of ``like``, each of its own scene."""
    array, n = like.array, like.array.n_sensors
    gap = separation * beamwidth(array)
    if (count - 1) * gap > 2 * WIDEST_SINE + 1e-9:
        raise ValueError(f"{count} sources do not fit {separation:g} beamwidths apart on {array}")
    sines = spaced_sines(rng, WIDEST_SINE, gap, trials, count)
    amplitudes = 10 ** (-rng.uniform(0, spread_db, (trials, 1, count)) / 20)
    noise = np.broadcast_to(np.sqrt(like.noise_power) * np.eye(n), (trials, n, n))
    mixing = np.concatenate([array.steering(np.arcsin(sines)) * amplitudes, noise], -1)
    white = simulate(Scene(array, np.zeros(n), n_snapshots=like.n_snapshots), trials, rng)
    # The triangle has the same covariance as the mixing matrix, with N columns.
    root = np.linalg.qr(adjoint(mixing)).R
    return hermitian(adjoint(root) @ white.source_covariance @ root)


def counts(
    like: Scene, chunk: Chunk, n_sources: int, spread_db: float, separation: float, grid: int
) -> Arrays:
    """A task: each rule's count in random scenes.

    Parameters
    ----------
    like : Scene
        Gives the array, T, and the SNR of a source at 0 dB.
    chunk
        Supplied by `run_trials`.
    n_sources : int
        The true count, from 0.
    spread_db : float
        The powers are uniform in dB, from 0 down to minus this.
    separation : float
        The sines are uniform within ±0.92, given this least distance in beamwidths.
    grid : int
        The number of grid points.

    Returns
    -------
    dict of (trials,) integers
        Under ``ML`` (`count_sources`, which has no prior), ``MDL``, ``SORTE`` and
        ``SORTE, coarray``.

    Examples
    --------
    >>> from doalib.experiments import Task, run_trials
    >>> like = doalib.Scene(doalib.named_array("mra"), [0], snr_db=20, n_snapshots=200)
    >>> run_trials({0: Task(counts, like, (2, 10, 0.5, 1024))}, 3, 0)[0]["ML"].tolist()
    [2, 2, 2]
    """
    array, t = like.array, like.n_snapshots
    rng = chunk.rng(like, n_sources)
    covariance = draw(like, n_sources, spread_db, separation, chunk.trials, rng)
    return {
        "ML": count_sources(array, covariance, t, grid=grid, most=MAX_SOURCES),
        "MDL": mdl(covariance, t),
        "SORTE": sorte(np.linalg.eigvalsh(covariance)),
        "SORTE, coarray": sorte(coarray_eigenvalues(array, covariance)),
    }
