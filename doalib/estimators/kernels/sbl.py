"""The fixed-point iteration of ``sbl``, ``coarray-sbl`` and ``spice``.

Each step inverts Σ = A diag(γ) Aᴴ + σ²I, and needs aᴴΣ⁻¹ĈΣ⁻¹a and aᴴΣ⁻¹a for every atom. An
entry of Σ depends only on its lag, so all three are sums over lags. Their *terms* are the weights
of cos ωl and sin ωl, in turn, for each lag l from 0 up.

Sixteen trials are in progress at a time, and their matrices are inverted side by side. Each then
updates its atoms in blocks of eight neighbours, two at a time, and skips the blocks that are wholly
pruned. When a trial ends the next takes its lane. No trial depends on the others.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from doalib.checks import ComplexArray, FloatArray, IntArray
from doalib.estimators.kernels.algebra import IN_SPAN, dot, orthogonalise, rank_into
from doalib.estimators.kernels.jit import kernel, part
from doalib.estimators.kernels.lanes import (
    HALF,
    WIDTH,
    Lanes,
    aligned,
    as_halves,
    as_lanes,
    energy,
    highest,
    if_less,
    join,
    multiply_add,
    pair,
    split,
    total,
)
from doalib.estimators.problem import Problem, energies

LEAST_NOISE = 1e-6  # of the data's mean power; below it the sums over lags lose their digits
MODEL, ABOVE, BELOW, NOISE = range(4)  # the terms of Σ, of Σ⁻¹ĈΣ⁻¹ and of Σ⁻¹; and σ²


class Rule(NamedTuple):
    """When to stop, and what to prune."""

    iterations: int
    tolerance: float  # on the relative change of γ
    earliest: int  # the least number of iterations
    pruning: float  # an atom at or below this share of the largest γ sits a step out


def learn(
    problem: Problem,
    positions: IntArray,
    data: ComplexArray,
    rule: Rule,
    weights: FloatArray | None = None,
) -> IntArray:
    """The (trials, D) grid indices of the highest peaks of γ, with -1 for none.

    ``data`` is (trials, rows, N): Ĉ is the sum of yyᴴ over its rows, and has a mean diagonal of 1.
    The steps are those of `Plain.sbl` or, with the terms of its ``weights``, of `Plain.spice`.
    """
    grid, order = problem.grid, np.argsort(positions)
    positions, data = positions[order], data.take(order, axis=2)
    lags, slots = np.unique(np.abs(positions[:, None] - positions), return_inverse=True)
    turn = 2j * np.pi * grid.array.spacing * np.sin(grid.angles)[:, None]
    steering = np.exp(turn * positions)
    (trials, rows, n), width, pairs = data.shape, 2 * len(lags), (grid.size + HALF) // WIDTH + 1
    table = aligned((pairs, width)).reshape(-1, width, HALF)
    table[:] = np.resize(np.exp(turn * lags).view(float), (2 * pairs, HALF, width)).mT
    # Zeros fill each trial's last block, and are the neighbours of its ends.
    room = aligned((trials * pairs + 2,)).ravel()
    left, middle, right = (
        room[WIDTH + k : k - WIDTH].reshape(trials, -1, HALF) for k in (-1, 0, 1)
    )
    gamma = middle.reshape(trials, -1)
    gamma[:, : grid.size] = [energies(steering @ y.T) for y in data.conj() / n]
    peaks = np.full((trials, problem.n_sources), -1)
    work = (
        *map(aligned, [(pairs,), (4, width), (rows, 2 * n)]),
        aligned((n + rows + 2, n + 1), complex),
    )
    weights = np.empty((0, width)) if weights is None else weights
    powers = gamma, left, middle, right
    _iterate(table, 2 * slots, steering, grid.wraps, data, weights, rule, *powers, peaks, *work)
    return peaks


@kernel
def _iterate(
    table: FloatArray,
    slots: IntArray,
    steering: ComplexArray,
    wraps: bool,
    data: ComplexArray,
    weights: FloatArray,
    rule: Rule,
    gammas: FloatArray,
    left: FloatArray,
    middle: FloatArray,
    right: FloatArray,
    all_peaks: IntArray,
    scratch: FloatArray,
    terms: FloatArray,
    snapshots: FloatArray,
    factor: ComplexArray,
) -> None:
    """Run every trial to its end, as `Plain.sbl` or `Plain.spice` does.

    ``middle`` is ``gammas`` in blocks. ``left`` and ``right`` hold each atom's neighbours. A
    trial's list of live blocks is filled to an even length by its last block, which holds zeros.
    """
    (blocks, width, _), (trials, rows, n), size = table.shape, data.shape, len(steering)
    spice = len(weights) > 0
    by_peaks = not spice and all_peaks.shape[1] < n
    atoms, power, unpruned = as_halves(table), as_halves(middle), as_lanes(scratch)
    before, after, parts = as_halves(left), as_halves(right), as_halves(scratch.reshape(-1, HALF))
    trial, step, count = np.zeros((3, WIDTH), np.int64)
    lists, every = np.empty((WIDTH, blocks), np.uint32), np.arange(blocks).astype(np.uint32)
    norm, bars, pruned = np.empty((3, WIDTH))  # The last is the highest γ outside the list.
    noise, zero, started, ended = terms[NOISE, 0], unpruned[0], 0, 0
    while ended < trials:
        for s in range(WIDTH):
            t, alive, top = trial[s], lists[s], zero
            if step[s]:  # Update γ.
                for j in range(width * spice):
                    terms[BELOW, j, s] = weights[t, j]
                change = growth = zero
                for k in range(count[s]):
                    a, b, above, below = alive[2 * k], alive[2 * k + 1], zero, zero
                    for j in range(width):
                        x = join(atoms[a, j], atoms[b, j])
                        above = multiply_add(terms[ABOVE, j, s], x, above)
                        below = multiply_add(terms[BELOW, j, s], x, below)
                    old, ratio = join(power[t, a], power[t, b]), _size(above / below)
                    new = if_less(bars[s], old, old * (np.sqrt(ratio) if spice else ratio), old)
                    change += (new - old) * (new - old) if spice else _size(new - old)
                    growth += new * new - old * old if spice else new - old
                    (power[t, a], power[t, b]), top = split(new), if_less(top, new, new, top)
                norm[s] += total(growth)
                settled = total(change) < rule.tolerance ** (1 + spice) * norm[s]
                if step[s] == rule.iterations or (settled and step[s] >= rule.earliest):
                    rank_into(gammas[t, :size], True, wraps, all_peaks[t])
                    step[s], ended = 0, ended + 1
            if not step[s]:  # Take the next trial, if there is one.
                if started == trials:
                    continue
                trial[s] = t = started
                noise[s], norm[s], pruned[s], top, started = 1.0, 0.0, np.inf, zero, started + 1
                for i in range(size):
                    norm[s] += gammas[t, i] ** (1 + spice)
                for i in range(rows):
                    for j in range(n):
                        y = data[t, i, j]
                        snapshots[i, 2 * j, s], snapshots[i, 2 * j + 1, s] = y.real, y.imag

            gamma, peaks = gammas[t], all_peaks[t]
            bar, listed, kept = rule.pruning * highest(top), count[s], 0
            if bar < pruned[s]:  # The trial is new, or a block that was pruned matters again.
                for k in range(blocks // 2):
                    x = join(power[t, 2 * k], power[t, 2 * k + 1])
                    top = if_less(top, x, x, top)
                for b in range(blocks):
                    alive[b] = b
                bar, listed, pruned[s] = rule.pruning * highest(top), blocks // 2, 0.0
            for k in range(2 * listed):  # Prune.
                b = alive[k]
                x = join(power[t, b], power[t, b])
                alive[kept], parts[kept], most = b, split(if_less(bar, x, x, 0.0))[0], highest(x)
                pruned[s] = max(pruned[s], most * (most <= bar))
                kept += most > bar
            alive[kept], parts[kept] = blocks - 1, power[t, -1]
            kept = (kept + 1) // 2  # pairs of blocks

            # Count the peaks as high as the lowest, which may lie in a pruned block.
            lowest, as_high = _lowest_peak(gamma, peaks) if by_peaks else np.inf, zero
            listing = alive[: 2 * kept] if lowest > bar else every
            for k in range(len(listing) // 2):
                a, b = listing[2 * k], listing[2 * k + 1]
                x = join(power[t, a], power[t, b])
                peak = if_less(x, join(after[t, a], after[t, b]), 0.0, 1.0)
                peak = if_less(join(before[t, a], before[t, b]), x, peak, 0.0)
                as_high += if_less(x, lowest, 0.0, peak)

            if step[s] and not by_peaks:  # Update σ².
                gain = abs(terms[ABOVE, 0, s] / terms[BELOW, 0, s]) ** (0.5 if spice else 1)
                noise[s] = max(noise[s] * gain, LEAST_NOISE)
            elif step[s] and (not lowest or total(as_high) != len(peaks)):
                rank_into(gamma[:size], True, wraps, peaks)
                noise[s] = _noise(steering, data[t], peaks)

            for j in range(0, width, 2):  # The terms of the next Σ.
                cosine = sine = zero
                for k in range(kept):
                    a, b, x = alive[2 * k], alive[2 * k + 1], unpruned[k]
                    cosine = multiply_add(x, join(atoms[a, j], atoms[b, j]), cosine)
                    sine = multiply_add(x, join(atoms[a, j + 1], atoms[b, j + 1]), sine)
                terms[MODEL, j, s], terms[MODEL, j + 1, s] = total(cosine), total(sine)
            count[s], step[s], bars[s] = kept, step[s] + 1, bar
        _forms(slots, as_lanes(terms), as_lanes(snapshots), as_lanes(factor), zero)


@part
def _size(x: Lanes) -> Lanes:
    """`np.abs`."""
    return if_less(x, 0.0, -x, x)


@part
def _forms(slots: IntArray, terms: Lanes, snapshots: Lanes, w: Lanes, zero: Lanes) -> None:
    """From the terms of Σ, those of Σ⁻¹ĈΣ⁻¹ and of Σ⁻¹. `Plain.sbl` forms them as matrices.

    The first N rows of ``w`` become the inverse W of Σ's Cholesky factor, so Σ⁻¹ = WᴴW. Each takes
    one product with the inverse so far. The same product gives the next rows, -(Σ⁻¹y)ᴴ. If Σ is
    Toeplitz, Levinson's recursion gives W, and the Gohberg-Semencul formula gives the terms of Σ⁻¹.
    """
    n, nought = len(slots), pair(zero, zero)
    column, white, toeplitz = w[-1], w[-2], terms.shape[1] == 2 * n
    for k in range(n + len(snapshots)):
        known = min(k, n)
        for j in range(known):
            if k < n:
                column[j] = pair(terms[MODEL, slots[k, j]], -terms[MODEL, slots[k, j] + 1])
            else:
                column[j] = pair(snapshots[k - n, 2 * j], snapshots[k - n, 2 * j + 1])
        if toeplitz and 0 < k < n:
            x = nought
            for j in range(k):
                x += w[k - 1, j] * np.conj(column[k - 1 - j])
            x = w[k - 1, k - 1].real * x
            scale = 1 / np.sqrt(1 - energy(x))
            for j in range(k + 1):  # Beyond the diagonal, w is zero.
                w[k, j] = scale * (w[k - 1, j - 1] - x * np.conj(w[k - 1, k - 1 - j]))
            continue
        pivot = terms[MODEL, 0] + terms[NOISE, 0]
        for i in range(known):
            x = nought
            for j in range(i + 1):
                x += w[i, j] * column[j]
            white[i], pivot = np.conj(x), pivot - energy(x)
        scale = 1 / np.sqrt(pivot) if k < n else zero + 1
        for j in range(known):
            x = nought
            for i in range(j, known):
                x -= w[i, j] * white[i]
            w[k, j] = scale * x
        w[k, known] = pair(scale, zero)

    for form in (ABOVE, BELOW):
        for j in range(terms.shape[1]):
            terms[form, j] = zero
        short = toeplitz and form == BELOW
        for i in range(n):
            first, last = (n, len(w) - 2) if form == ABOVE else (n - 1 if short else i, n)
            for j in range(i + 1):
                x = dot(w[first:last, i], w[first:last, j])
                x = (1.0 + (j < i)) * (i + j + 2 - n if short else 1) * x
                terms[form, slots[i, j]] += x.real
                terms[form, slots[i, j] + 1] += x.imag


@part
def _lowest_peak(gamma: FloatArray, peaks: IntArray) -> float:
    """The least γ of these atoms, or 0 unless all are peaks. `Plain.sbl` seeks peaks each step."""
    lowest = np.inf
    for i in peaks:
        if i <= 0 or not gamma[i - 1] < gamma[i] >= gamma[i + 1]:
            return 0.0
        lowest = min(lowest, gamma[i])
    return lowest


@kernel
def _noise(steering: ComplexArray, data: ComplexArray, peaks: IntArray) -> float:
    """The power per dimension outside the peaks' atoms, by Gram-Schmidt; QR in `Plain.sbl`."""
    (rows, n), d, rest = data.shape, len(peaks), 0.0
    v = np.zeros((d + rows, n), np.complex128)
    for k in range(d + rows):
        for i in range(n):
            v[k, i] = data[k - d, i] if k >= d else steering[peaks[k], i] * (peaks[k] >= 0)
        for j in range(min(k, d)):
            orthogonalise(v[k], v[j])
        left = dot(v[k], v[k]).real
        rest += left * (k >= d)
        for i in range(n):
            v[k, i] *= 1 / np.sqrt(left) if left > IN_SPAN else 0.0
    return min(max(rest / (n - d), LEAST_NOISE), 1.0)
