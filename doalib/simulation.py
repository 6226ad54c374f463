"""Scenes, and many trials of one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from doalib import checks
from doalib.arrays import Coupling, LinearArray, check_array
from doalib.checks import ComplexArray, FloatArray

Seed = int | np.random.Generator
MAX_ENTRIES = 50_000_000  # complex numbers that one call may draw


@dataclass(frozen=True, init=False)
class Scene:
    """Gaussian sources and white Gaussian noise, seen by an array for T snapshots.

    A snapshot is x = G A s + n, the stochastic model of Stoica and Nehorai (1990) with a coupling
    matrix G. For uncorrelated sources, its covariance is G A diag(p) Aᴴ Gᴴ + σ² I.

    Parameters
    ----------
    array : LinearArray
    doas : (D,) array_like
        Radians from broadside.
    powers : (D,) array_like or float
        Source powers, linear.
    snr_db : float
        The SNR of a unit-power source: σ² is ``10 ** (-snr_db / 10)``. Infinity means no noise.
    n_snapshots : int
        T, the number of snapshots.
    coupling : Coupling, optional
        By default G is the identity.
    correlation : float
        The correlation coefficient of every pair of sources, from 0 to 1.

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("mra", 4), np.radians([-20, 30]), snr_db=10)
    >>> scene.covariance.diagonal().real.round(6).tolist()
    [2.1, 2.1, 2.1, 2.1]
    """

    array: LinearArray
    doas: tuple[float, ...]
    powers: tuple[float, ...]
    snr_db: float
    n_snapshots: int
    coupling: Coupling | None
    correlation: float

    def __init__(
        self,
        array: LinearArray,
        doas: ArrayLike,
        powers: ArrayLike = 1.0,
        snr_db: float = 10.0,
        n_snapshots: int = 50,
        coupling: Coupling | None = None,
        correlation: float = 0.0,
    ) -> None:
        check_array(array)
        angles, levels = checks.sources(doas, powers)
        vars(self).update(
            array=array,
            doas=tuple(angles.tolist()),
            powers=tuple(levels.tolist()),
            snr_db=np.inf if snr_db == np.inf else checks.real_number("snr_db", snr_db, -300, 300),
            n_snapshots=checks.whole_number("n_snapshots", n_snapshots, 1, checks.MAX_SNAPSHOTS),
            coupling=coupling,
            correlation=checks.real_number("correlation", correlation, 0, 1),
        )

    @property
    def n_sources(self) -> int:
        """D, the number of sources."""
        return len(self.doas)

    @property
    def noise_power(self) -> float:
        """The noise power at each sensor."""
        return float(10 ** (-self.snr_db / 10))

    @property
    def manifold(self) -> ComplexArray:
        """(N, D) steering vectors as the sensors see them, coupling included."""
        ideal = self.array.steering(self.doas)
        return ideal if self.coupling is None else self.coupling.matrix(self.array) @ ideal

    @property
    def source_root(self) -> FloatArray:
        """(D, D) square root of the source covariance."""
        d, rho = self.n_sources, self.correlation
        own, common = np.sqrt(1 - rho), np.sqrt(1 - rho + d * rho)
        return np.sqrt(self.powers)[:, None] * (own * np.eye(d) + (common - own) / d)

    @property
    def covariance(self) -> ComplexArray:
        """(N, N) covariance of the received signal, the limit of infinitely many snapshots."""
        mixed = self.manifold @ self.source_root
        return gram(mixed) + self.noise_power * np.eye(self.array.n_sensors)


class Trials(NamedTuple):
    """What `simulate` returns.

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("mra", 4), [-0.4, 0.3])
    >>> [part.shape for part in doalib.simulate(scene, 5, seed=0)]
    [(5, 4, 4), (5, 13), (5, 2, 2)]
    """

    covariance: ComplexArray
    """(trials, N, N) sample covariances."""
    eta: ComplexArray
    """(trials, DoF) the true η′ of each trial."""
    source_covariance: ComplexArray
    """(trials, D, D) sample covariances of the source signals."""


def simulate(scene: Scene, trials: int, seed: Seed, from_snapshots: bool = False) -> Trials:
    """Draw independent trials of a scene.

    A trial depends on the snapshots only through the sample covariance of the stacked signals
    and noise, a complex Wishart matrix of order D + N; see Goodman (1963). Its Bartlett factor is
    drawn directly, which costs the same at any T.

    Parameters
    ----------
    scene : Scene
    trials : int
        The number of trials.
    seed : int or numpy.random.Generator
    from_snapshots : bool
        Draw the snapshots themselves, as is always done when T < D + N. The distribution is the
        same, but the numbers differ.

    Returns
    -------
    Trials
        The (trials, N, N) ``covariance``, the (trials, DoF) true ``eta`` and the (trials, D, D)
        ``source_covariance``, all in the units of the scene's powers.

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("mra", 4), [-0.4, 0.3])
    >>> trials = doalib.simulate(scene, 100, seed=0)
    >>> trials.covariance.shape, trials.eta.shape
    ((100, 4, 4), (100, 13))
    """
    trials = checks.whole_number("trials", trials, limit=checks.MAX_TRIALS)
    rng = generator(seed)
    size, t = scene.n_sources + scene.array.n_sensors, scene.n_snapshots
    direct = from_snapshots or t < size
    entries = trials * size * max(t if direct else 0, size)
    checks.whole_number("the count of numbers drawn in one call", entries, limit=MAX_ENTRIES)
    if direct:
        factor = white(rng, (trials, size, t))
    else:
        factor = np.zeros((trials, size, size), complex)
        rows, columns = np.tril_indices(size, -1)
        factor[:, rows, columns] = white(rng, (trials, len(rows)))
        diagonal = np.arange(size)
        factor[:, diagonal, diagonal] = np.sqrt(rng.gamma(t - diagonal, size=(trials, size)))
    signals, _, received = _mix(scene, factor)
    source_covariance = gram(signals) / t
    eta = error_term(scene.array, scene.manifold, source_covariance)
    return Trials(gram(received) / t, eta, source_covariance)


def snapshots(scene: Scene, seed: Seed) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """Draw the snapshots X = G A S + W of one trial.

    Parameters
    ----------
    scene : Scene
    seed : int or numpy.random.Generator

    Returns
    -------
    signals : (D, T) ndarray
    noise : (N, T) ndarray
    received : (N, T) ndarray

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("mra", 4), [-0.4, 0.3])
    >>> signals, noise, received = doalib.simulation.snapshots(scene, seed=0)
    >>> np.allclose(received, scene.manifold @ signals + noise)
    True
    """
    shape = (scene.n_sources + scene.array.n_sensors, scene.n_snapshots)
    checks.whole_number("the count of numbers drawn", shape[0] * shape[1], limit=MAX_ENTRIES)
    return _mix(scene, white(generator(seed), shape))


def error_term(
    array: LinearArray, manifold: ComplexArray, source_covariance: ComplexArray
) -> ComplexArray:
    """The term η′ of Leite and de Lamare (2021): A H Aᴴ at the first occurrence of each lag.

    H is the sample covariance of the sources with its diagonal set to zero.

    Parameters
    ----------
    array : LinearArray
    manifold : (..., N, D) ndarray
        A, the steering vectors.
    source_covariance : (..., D, D) ndarray

    Returns
    -------
    (..., DoF) ndarray
        In the units of ``source_covariance``, lags ascending.

    Examples
    --------
    >>> array, sample = doalib.LinearArray([0, 1]), np.array([[1, 0.25], [0.25, 1]])
    >>> doalib.simulation.error_term(array, np.ones((2, 2)), sample).tolist()
    [0.5, 0.5, 0.5]
    """
    rows, columns = array.first_pairs
    return hermitian(cross_terms(manifold, source_covariance))[..., rows, columns]


def cross_terms(manifold: ComplexArray, source_covariance: ComplexArray) -> ComplexArray:
    """A H Aᴴ, where H is the source covariance with a zero diagonal: η as a matrix."""
    hollow = source_covariance * (1 - np.eye(source_covariance.shape[-1]))
    return manifold @ hollow @ adjoint(manifold)


def generator(seed: Seed) -> np.random.Generator:
    """A generator from a seed, or the generator given."""
    if isinstance(seed, np.random.Generator):
        return seed
    return np.random.default_rng(checks.whole_number("seed", seed, least=0))


def white(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    """Independent circular complex Gaussians of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)


def adjoint(matrices: ComplexArray) -> ComplexArray:
    """The conjugate transpose of each matrix in a stack."""
    return matrices.conj().mT


def hermitian(matrices: ComplexArray) -> ComplexArray:
    """The Hermitian part of each matrix in a stack."""
    return (matrices + adjoint(matrices)) * 0.5


def gram(matrices: ComplexArray) -> ComplexArray:
    """X Xᴴ for each matrix in a stack, Hermitian to the last bit."""
    return hermitian(matrices @ adjoint(matrices))


def _mix(scene: Scene, draws: ComplexArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    signals = scene.source_root @ draws[..., : scene.n_sources, :]
    noise = np.sqrt(scene.noise_power) * draws[..., scene.n_sources :, :]
    return signals, noise, scene.manifold @ signals + noise
