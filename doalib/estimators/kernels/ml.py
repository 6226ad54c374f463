"""The compiled steps of the search of ``ml``. `doalib.estimators.ml_steps` has the plain versions.

A fit to d sources is one vector: the d sines of their directions, their d log powers, and the
log noise power. Each fit gets a lane to itself, so its result does not depend on the others.
"""

from __future__ import annotations

import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from doalib.checks import ComplexArray, FloatArray, IntArray
from doalib.estimators.kernels.algebra import dot
from doalib.estimators.kernels.jit import kernel, part
from doalib.estimators.kernels.lanes import WIDTH, Lanes, aligned, as_lanes, energy, if_less, pair
from doalib.estimators.kernels.likelihood import Lags, lag_cost, write_model

LOG_FLOOR = np.log(1e-9)  # least power of a source or of the noise, per mean sensor power


class Constants(NamedTuple):
    """The numbers that the cost of a fit and its bounds depend on."""

    n_snapshots: float
    prior: float
    widen: bool  # whether the prior yields to powers that are spread more than it expects
    low: float  # the least sine allowed
    high: float
    period: float  # sines this far apart give the same covariance


class Space(NamedTuple):
    """The kernels' work arrays, at least this large, each with a last axis of lanes."""

    matrices: ComplexArray  # (4, N, N) L and L⁻¹R for C = LLᴴ; two spare
    atoms: ComplexArray  # (d + 2, L + 1) each source on the lags; the last is the model
    vectors: ComplexArray  # (d, N, 2) each source's whitened steering vector and its derivative
    root: FloatArray  # (N, N, 2) R for Ĉ = RRᴴ
    systems: FloatArray  # (2, 2d + 2, 2d + 1) a Fisher matrix above its gradient: new, and kept
    rows: FloatArray  # (3, 2d + 3) the fit tried, the fit kept, and single numbers


def space_for(lags: Lags, d: int) -> Space:
    """This thread's work arrays for fits to d sources."""
    return _space(threading.get_ident(), len(lags.slots), len(lags.turns), 8 * (d // 8 + 1))


@lru_cache(maxsize=2)
def _space(_thread: int, n: int, lags: int, d: int) -> Space:
    # An odd row length keeps a column from falling into one set of the processor's cache.
    return Space(
        *(aligned(shape, complex) for shape in [(4, n, n | 1), (d + 2, lags), (d, n, 2)]),
        *map(aligned, [(n, n, 2), (2, 2 * d + 2, 2 * d + 1), (3, 2 * d + 3)]),
    )


@kernel
def refine(
    lags: Lags,
    roots: FloatArray,
    trials: IntArray,
    fits: FloatArray,
    space: Space,
    constants: Constants,
    tolerance: float,
    steps: int,
    costs: FloatArray,
) -> None:
    """Refine the rows of ``fits`` in place, and lower ``costs`` from ∞. Plain: `ml_steps.refine`.

    A lane takes the next fit as soon as its own has converged.
    """
    size, d = fits.shape[1], fits.shape[1] // 2
    rows, plain = as_lanes(space.rows), space.rows
    jobs, left = np.empty(WIDTH, np.int64), np.empty(WIDTH, np.int64)
    for lane in range(WIDTH):
        left[lane] = 0
    waiting = busy = 0
    while busy or waiting < len(fits):
        for lane in range(WIDTH):
            if left[lane] == 0 and waiting < len(fits):
                _load(roots[trials[waiting]], fits[waiting], space, lane)
                jobs[lane], left[lane], plain[2, 2, lane] = waiting, steps + 1, 1e-2
                waiting += 1
        likelihood = _evaluate(lags, space, d)
        penalty, weight, centre = _prior(constants, rows[0], d)
        rows[2, 0], busy = constants.n_snapshots * likelihood + penalty, 0
        for lane in range(WIDTH):  # Row 2 holds the new cost, whether to keep it, and the damping.
            if left[lane] == 0:
                continue
            job, damping = jobs[lane], plain[2, 2, lane]
            gain = costs[job] - plain[2, 0, lane]
            if gain >= 0:
                costs[job] = plain[2, 0, lane]
                for k in range(size):
                    fits[job, k] = plain[0, k, lane]
                plain[2, 1, lane], plain[2, 2, lane] = 1.0, damping / 10
                left[lane] = 0 if gain < tolerance else left[lane] - 1
            else:
                plain[2, 1, lane], plain[2, 2, lane] = 0.0, 10 * damping if damping > 1e-4 else 1e-3
                if damping > 1e3 or costs[job] == np.inf:
                    left[lane] = 0
            busy += left[lane]
        if busy:
            _derivatives(lags, space, d, weight * (1 / constants.n_snapshots), centre)
            _step(constants, rows, as_lanes(space.systems), d, 0.5 / lags.turns[-1])


@part
def _load(root: FloatArray, fit: FloatArray, space: Space, lane: int) -> None:
    for k in range(len(fit)):
        space.rows[0, k, lane] = fit[k]
    for i in range(len(root)):
        for j in range(i + 1):
            space.root[i, j, 0, lane], space.root[i, j, 1, lane] = root[i, j, 0], root[i, j, 1]


@part
def _evaluate(lags: Lags, space: Space, d: int) -> Lanes:
    """log det C + tr C⁻¹Ĉ for the fit tried."""
    atoms = as_lanes(space.atoms)
    write_model(lags, as_lanes(space.rows)[0], d, False, atoms, atoms[-1])
    return lag_cost(atoms[-1], lags.slots, as_lanes(space.root), as_lanes(space.matrices))


@part
def _prior(constants: Constants, fit: Lanes, d: int) -> tuple[Lanes, Lanes, Lanes]:
    """The prior's cost, its weight, and the mean log power. Plain: `ml_steps._prior`."""
    centre = spread = 0.0 * fit[0]
    for k in range(d, 2 * d):
        centre += (1 / d) * fit[k]
    for k in range(d, 2 * d):
        spread += (fit[k] - centre) * (fit[k] - centre)
    full, free = constants.prior * spread, d - 1.0 if constants.widen and d > 1 else np.inf
    cost = if_less(free, full, free * (1.0 + np.log(full / free)), full)
    return 0.5 * cost, if_less(free, full, free / spread, constants.prior), centre


@part
def _derivatives(lags: Lags, space: Space, d: int, weight: Lanes, centre: Lanes) -> None:
    """The Fisher matrix tr(∂ᵢ ∂ⱼ), in the lower triangle, and the gradient tr(E ∂ᵢ) below it.

    All is whitened by L⁻¹: E = I - YYᴴ for Y = L⁻¹R, and with a = √p L⁻¹a(θ) and jb its
    derivative, ∂ is j(baᴴ - abᴴ) for a sine and aaᴴ for a log power. For the log noise it is I
    less the sum of every aaᴴ, so its row follows from the others.

    Plain: `likelihood.fisher_matrix` and `likelihood.gradient`.
    """
    rows, atoms, m = as_lanes(space.rows), as_lanes(space.atoms), as_lanes(space.matrices)
    v, out = as_lanes(space.vectors), as_lanes(space.systems)[0]
    n, noise, gradient, zero = len(lags.slots), 2 * d, 2 * d + 1, pair(0.0, 0.0)
    for k in range(d):
        scale = 1.0 / np.sqrt(atoms[k, 0].real)
        for i in range(n):
            lag = lags.slots[i, 0]
            a = scale * atoms[k, lag]
            b = np.pi * (2 * lags.turns[lag] - lags.turns[-1]) * a
            for j in range(i):
                a -= m[0, i, j] * v[k, j, 0]
                b -= m[0, i, j] * v[k, j, 1]
            v[k, i, 0], v[k, i, 1] = m[0, i, i].real * a, m[0, i, i].real * b
        seen = turn = zero.real  # |Yᴴa|² and Im (Yᴴb)ᴴ(Yᴴa)
        for j in range(n):
            a = b = zero
            for i in range(j, n):
                y = np.conj(m[1, i, j])
                a += y * v[k, i, 0]
                b += y * v[k, i, 1]
            seen += energy(a)
            turn += (np.conj(b) * a).imag
        for j in range(k + 1):
            aa = ab = ba = bb = zero  # source k's times j's conjugate
            for i in range(n):
                a, b, x, y = v[k, i, 0], v[k, i, 1], np.conj(v[j, i, 0]), np.conj(v[j, i, 1])
                aa, ba, ab, bb = aa + a * x, ba + b * x, ab + a * y, bb + b * y
            out[k, j] = 2.0 * (aa * np.conj(bb) - ab * np.conj(ba)).real
            out[d + k, j] = 2.0 * (np.conj(aa) * ab).imag
            out[d + j, k] = 2.0 * (aa * np.conj(ba)).imag
            out[d + k, d + j] = out[d + j, d + k] = energy(aa)
            if j == k:
                out[noise, k], out[noise, d + k] = 2.0 * ab.imag, aa.real
                out[gradient, k], out[gradient, d + k] = 2.0 * (ab.imag - turn), aa.real - seen

    square = slope = zero.real + n
    for i in range(n):
        for j in range(i + 1):
            slope -= energy(m[1, i, j])
    for k in range(d, noise):
        square -= out[noise, k]
        slope -= out[gradient, k]
        for j in range(d, noise):
            out[noise, k - d] -= out[j, k - d]
            out[noise, k] -= out[j, k]
        square -= out[noise, k]
    out[noise, noise], out[gradient, noise] = square + 1e-12, slope  # above the sum's rounding

    for k in range(d, noise):  # The prior's part.
        out[gradient, k] += weight * (rows[0, k] - centre)
        for j in range(d, k + 1):
            out[k, j] += weight * ((k == j) - 1 / d)


@part
def _step(constants: Constants, rows: Lanes, systems: Lanes, d: int, reach: float) -> None:
    """Solve the damped scoring equations at the fit kept, and try anew. Plain: `ml_steps._step`."""
    size, keep, low, high = 2 * d + 1, rows[2, 1], constants.low, constants.high
    new, kept, period = systems[0], systems[1], constants.period
    for j in range(size):  # A Cholesky factor, whose last row is then solved forward.
        for i in range(j, size + 1):
            kept[i, j] = if_less(0.0, keep, new[i, j], kept[i, j])
        rows[1, j] = x = if_less(0.0, keep, rows[0, j], rows[1, j])
        pivot = kept[j, j] * (rows[2, 2] + (1 + 1e-12)) + 1e-30
        if j >= d or high - low < period:
            least, most = (low, high) if j < d else (LOG_FLOOR, np.inf)
            room = if_less(0.0, kept[size, j], x - least, most - x)
            pivot = if_less(0.0, room, pivot, 1e30)
        for k in range(j):
            pivot -= new[j, k] * new[j, k]
        new[j, j] = scale = 1.0 / np.sqrt(pivot)
        for i in range(j + 1, size + 1):
            x = kept[i, j]
            for k in range(j):
                x -= new[i, k] * new[j, k]
            new[i, j] = x * scale
    for j in range(size - 1, -1, -1):
        move = new[size, j]
        for i in range(j + 1, size):
            move -= new[i, j] * new[size, i]
        new[size, j] = move = move * new[j, j]
        if j < d:
            x = rows[1, j] - _clip(move, -reach, reach)
            x = if_less(high, x, if_less(x - period, low, high, x - period), x)
            x = if_less(x, low, if_less(high, x + period, low, x + period), x)
            rows[0, j] = _clip(x, low, high)
        else:
            rows[0, j] = _clip(rows[1, j] + np.log(_clip(1.0 - move, 0.1, 10.0)), LOG_FLOOR, np.inf)


@part
def _clip(x: Lanes, low: float, high: float) -> Lanes:
    return if_less(high, x, high, if_less(x, low, low, x))


@kernel
def scan(
    lags: Lags,
    roots: FloatArray,
    trials: IntArray,
    fits: FloatArray,
    space: Space,
    table: FloatArray,
    peaks: FloatArray,
) -> None:
    """Put q / s, s and the row of ``table`` at each fit's best peaks in ``peaks``.

    That is (3, count, groups, WIDTH), and starts with q / s = -∞. Plain: `ml_steps.best_atoms`.
    """
    m, sums, best = as_lanes(space.matrices), as_lanes(space.atoms), as_lanes(peaks)
    n, half, root = len(lags.slots), len(lags.turns) - 1, as_lanes(space.root)
    for group in range(peaks.shape[2]):
        for job in range(group * WIDTH, min(group * WIDTH + WIDTH, len(fits))):
            _load(roots[trials[job]], fits[job], space, job % WIDTH)
        lowest = if_less(_evaluate(lags, space, fits.shape[1] // 2), 0.0, -np.inf, -np.inf)
        for i in range(n):
            for j in range(i + 1):
                root[i, j, 0], root[i, j, 1] = 1.0 * (i == j), 0.0
        lag_cost(sums[-1], lags.slots, root, m[2:])  # With I for R, this leaves L⁻¹ in m[3].
        for i in range(n):
            for j in range(n):
                first = max(i, j)
                m[0, i, j] = dot(m[1, first:, i], m[3, first:, j])  # RᴴC⁻¹
        for lag in range(half + 1):
            sums[0, lag] = sums[1, lag] = pair(0.0, 0.0)
        for i in range(n):  # s and q as sums over the lags
            for j in range(i + 1):
                lag, twice = lags.slots[i, j], 2.0 - (i == j)
                sums[0, lag] += twice * dot(m[3, i:, i], m[3, i:, j])
                sums[1, lag] += twice * dot(m[0, :, i], m[0, :, j])

        before = here = here_s = lowest
        for row in range(len(table) + 1):
            s, q = sums[0, 0].real, sums[1, 0].real if row < len(table) else lowest
            for lag in range(half if row < len(table) else 0):
                cos, sin = table[row, lag], table[row, half + lag]
                s += cos * sums[0, lag + 1].real + sin * sums[0, lag + 1].imag
                q += cos * sums[1, lag + 1].real + sin * sums[1, lag + 1].imag
            s = if_less(s, 1e-3, 1e-3, s)  # Rounding must not turn it negative on noiseless data.
            after = q / s
            x = if_less(before, here, if_less(here, after, -np.inf, here), -np.inf)
            y, index = here_s, pair(row - 1.0, 0.0).real
            for k in range(peaks.shape[1]):  # Each rank keeps the better, and hands on the other.
                a, b, c = best[0, k, group], best[1, k, group], best[2, k, group]
                best[0, k, group] = if_less(a, x, x, a)
                best[1, k, group], best[2, k, group] = if_less(a, x, y, b), if_less(a, x, index, c)
                x, y, index = if_less(a, x, a, x), if_less(a, x, b, y), if_less(a, x, c, index)
            before, here, here_s = here, after, s
