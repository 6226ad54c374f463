"""Estimators on simulated trials: one method on one scene, and OSPA over many of both."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from doalib import checks
from doalib.checks import ComplexArray, FloatArray
from doalib.coarray import dctm, noisy_eta
from doalib.estimators import ESTIMATORS, check_method, estimate, options_of
from doalib.estimators.problem import Estimate
from doalib.experiments.cache import Arrays
from doalib.experiments.runner import Chunk, Runner, Task, run_trials
from doalib.experiments.statistics import Measured, gain, root_mean
from doalib.experiments.user_estimator import OwnEstimator, is_own
from doalib.metrics import CUTOFF, hits, squared_ospa
from doalib.simulation import Scene, Trials, cross_terms

if TYPE_CHECKING:
    import pandas as pd

Estimator = str | Callable[..., Any]
Cases = dict[tuple[str, Any], tuple[Scene, "Method"]]  # by a curve's label and a point
Curves = dict[str, dict[Any, Measured]]  # a curve's label, then a point on the axis


@dataclass(frozen=True, init=False)
class Method:
    """An estimator with its settings.

    Parameters
    ----------
    name : str or function
        One of the library's methods, or your own: a function, or ``FILE.py:FUNCTION``.
    alpha : float, optional
        Use EDCTM, with the true η′ plus this share of its energy as white noise. 0 is the
        oracle. By default the method uses DCTM.
    extra_sources : int
        Ask for this many more sources than the scene has.
    **options
        Passed on to `estimate`.

    Examples
    --------
    >>> Method("omp", alpha=0).label, Method("ml").label, Method("ml", prior=0).label
    ('OMP_E (oracle)', 'MAP', 'ML')
    """

    name: str
    alpha: float | None
    extra_sources: int
    options: tuple[tuple[str, Any], ...]
    own: OwnEstimator | None

    def __init__(
        self, name: Estimator, alpha: float | None = None, extra_sources: int = 0, **options: Any
    ) -> None:
        own = OwnEstimator(name) if is_own(name) else None
        if own and alpha is not None:
            raise ValueError(f"alpha corrects the coarray vector, and {own.name} gets a covariance")
        vars(self).update(
            name=own.name if own else checks.choice("method", name, ESTIMATORS),
            alpha=None if alpha is None else checks.real_number("alpha", alpha, least=0),
            extra_sources=extra_sources,
            options=tuple(sorted(options.items())),
            own=own,
        )

    @classmethod
    def taking(cls, name: Estimator, alpha: float | None = None, **settings: Any) -> Method:
        """The method with those of ``settings`` that it has, so that one set can serve many.

        Parameters
        ----------
        name, alpha
            As for `Method`.
        **settings
            Options of any of the methods. Those that this one lacks are dropped.

        Returns
        -------
        Method

        Examples
        --------
        >>> Method.taking("omp", grid=256, candidates=5).options
        (('grid', 256),)
        """
        if is_own(name):
            return cls(name, alpha)
        name = cls(name).name
        known = ["grid", "sector", *options_of(name)] + ["average"] * ESTIMATORS[name].uses_coarray
        return cls(name, alpha, **{key: settings[key] for key in known if key in settings})

    @property
    def label(self) -> str:
        """Its name in a legend. ``ml`` with a prior is MAP; _E is the paper's mark for EDCTM."""
        base = f"{self.name.strip('<>_')} (own)" if self.own else ESTIMATORS[self.name].label
        if base == "ML" and dict(self.options).get("prior", True):
            return "MAP"
        if self.alpha is None:
            return base
        return f"{base}_E (α = {self.alpha:g})" if self.alpha else f"{base}_E (oracle)"

    def check(self, scene: Scene) -> None:
        """Refuse a scene that this method cannot handle."""
        count = checks.whole_number("the source count", scene.n_sources + self.extra_sources)
        if not self.own:
            check_method(self.name, scene.array, count, on_coarray=self.alpha is not None)

    def true_eta(self, scene: Scene, trials: Trials) -> ComplexArray:
        """η′ of the vector that it reads. A lag's entries differ in η, so a mean has their mean."""
        if not dict(self.options).get("average"):
            return trials.eta
        eta = cross_terms(scene.manifold, trials.source_covariance)
        return dctm(scene.array, eta, average=True)

    def apply(self, scene: Scene, trials: Trials, eta: Any = None) -> Estimate:
        """Its estimates on some trials, with this η′."""
        count, options = scene.n_sources + self.extra_sources, dict(self.options)
        method = self.own.unpack() if self.own else self.name
        array, t = scene.array, scene.n_snapshots
        return estimate(array, trials.covariance, count, method, t, eta, **options)


def estimates(scene: Scene, chunk: Chunk, method: Method) -> Arrays:
    """Each trial's DOAs and powers: the function of a `Task` that runs one method.

    Parameters
    ----------
    scene : Scene
    chunk : Chunk
        The trials to simulate. The runner supplies it.
    method : Method

    Returns
    -------
    dict
        ``doas`` in radians and ``powers``, each (trials, D).

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("snaq2"), np.radians([-20, 30]))
    >>> estimates(scene, Chunk(0, 0, 4), Method("root-music"))["doas"].shape
    (4, 2)
    """
    trials = chunk.simulate(scene)
    eta = None
    if method.alpha is not None:
        eta = noisy_eta(method.true_eta(scene, trials), method.alpha, chunk.rng(scene, 1))
    found = method.apply(scene, trials, eta)
    return {"doas": found.doas, "powers": found.powers}


def errors(scene: Scene, chunk: Chunk, method: Method, cutoff: float) -> Arrays:
    """Each trial's `scores`."""
    return scores(estimates(scene, chunk, method)["doas"], scene, cutoff)


def scores(doas: FloatArray, scene: Scene, cutoff: float) -> Arrays:
    """Each trial's squared OSPA, and whether it finds and resolves every source; see `Score`."""
    half_gap = np.diff(np.sort(scene.doas)).min(initial=2 * cutoff) / 2
    return {
        "ospa": squared_ospa(doas, scene.doas, cutoff),
        "found": np.asarray(hits(doas, scene.doas, cutoff).all(1)),
        "resolved": np.asarray(hits(doas, scene.doas, half_gap).all(1)),
    }


@dataclass(frozen=True)
class Score(Measured):
    """An OSPA with its interval, and how often every source is found and resolved.

    Attributes
    ----------
    value : float
        The OSPA in radians. ``interval()`` gives its 95% interval.
    found : float
        The share of trials in which every source is the nearest one to an estimate within the
        cutoff. Stacking several estimates on one source does not raise it.
    resolved : float
        The same, within half the least separation of two sources.

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("snaq2"), np.radians([-20, 30]))
    >>> Score.of(scores(np.radians([[-20, 30], [-20, -20]]), scene, 0.043)).found
    0.5
    """

    found: float
    resolved: float

    @classmethod
    def of(cls, trials: Arrays) -> Score:
        """From the `scores` of all trials.

        Parameters
        ----------
        trials : dict of (trials,) arrays
            ``ospa`` (squared, in rad²), ``found`` and ``resolved``.

        Returns
        -------
        Score

        Examples
        --------
        >>> found = np.array([True, False])
        >>> Score.of({"ospa": np.array([0.0, 0.5]), "found": found, "resolved": found}).value
        0.5
        """
        ospa = root_mean(trials["ospa"])
        shares = (float(trials[name].mean()) for name in ("found", "resolved"))
        return cls(ospa.value, ospa.influence, *shares)


def ospa_curves(
    cases: Mapping[tuple[str, Any], tuple[Scene, Method]],
    trials: int,
    seed: int,
    cutoff: float = CUTOFF,
    runner: Runner | None = None,
) -> Curves:
    """The OSPA of each case, from Monte Carlo trials that all methods share.

    Parameters
    ----------
    cases : dict
        ``(label, point): (scene, method)``, as `crossed` makes it.
    trials, seed : int
    cutoff : float
        OSPA's, in radians.
    runner : Runner, optional
        As for `run_trials`.

    Returns
    -------
    dict
        ``curves[label][point]`` is a `Score`. Differences and ratios of two are paired.

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("snaq2"), np.radians([-20, 30]))
    >>> curves = ospa_curves(crossed({10: scene}, [Method("root-music")]), 20, seed=0)
    >>> curves["Root-MUSIC"][10].found
    1.0
    """
    for scene, method in cases.values():
        method.check(scene)
    tasks = {key: Task(errors, scene, (method, cutoff)) for key, (scene, method) in cases.items()}
    results = run_trials(tasks, trials, seed, runner)
    curves: Curves = {}
    for label, point in cases:
        curves.setdefault(label, {})[point] = Score.of(results.pop((label, point)))
    return curves


def crossed(scenes: Mapping[Any, Scene], methods: Sequence[Method]) -> Cases:
    """The cases of every method on every scene, for `ospa_curves`.

    Parameters
    ----------
    scenes : dict
        A `Scene` for each point on an axis, such as each SNR.
    methods : list of Method

    Returns
    -------
    dict
        ``(label, point): (scene, method)``.

    Examples
    --------
    >>> scene = doalib.Scene(doalib.named_array("snaq2"), np.radians([-20, 30]))
    >>> list(crossed({10: scene}, [Method("omp"), Method("iht")]))
    [('OMP', 10), ('IHT', 10)]
    """
    own = [method.label for method in methods if method.own]
    if len(set(own)) < len(own):
        raise ValueError(f"your estimators need different names, got {', '.join(own)}")
    return {(m.label, point): (scene, m) for m in methods for point, scene in scenes.items()}


def tidy(curves: Curves, curve: str, x: str, y: str = "ospa") -> pd.DataFrame:
    """Curves as a table, with a row for each point.

    Parameters
    ----------
    curves : dict
        As `ospa_curves` returns it.
    curve, x, y : str
        The names of the columns for the label, the point and the value.

    Returns
    -------
    pandas.DataFrame
        Those columns, the 95% interval from ``low`` to ``high``, ``trials`` and, for a `Score`,
        ``found`` and ``resolved``.

    Examples
    --------
    >>> list(tidy({"OMP": {10: Measured.mean([1, 3])}}, "method", "snr_db"))
    ['method', 'snr_db', 'ospa', 'low', 'high', 'trials']
    """
    import pandas as pd  # Workers import this module, and need no tables.

    return pd.DataFrame(
        {curve: label, x: point, **value.columns(y), "trials": value.trials}
        | ({"found": value.found, "resolved": value.resolved} if isinstance(value, Score) else {})
        for label, points in curves.items()
        for point, value in points.items()
    )


def compare(
    estimator: Estimator | Method,
    scenes: Scene | Mapping[Any, Scene],
    against: Sequence[Estimator | Method] = ("lbml-omp",),
    trials: int = 1000,
    seed: int = 0,
    cutoff: float = CUTOFF,
    runner: Runner | None = None,
) -> pd.DataFrame:
    """Compare an estimator with baselines on the same trials.

    Parameters
    ----------
    estimator : function
        ``estimator(array, covariance, n_sources)`` gets one (N, N) covariance, and returns up to
        ``n_sources`` directions in radians. Anything that `Method` takes will do, or a `Method`.
    scenes : Scene, or a dict of scenes by name
    against : list of names or of Method
        The baselines.
    trials, seed, cutoff, runner
        As for `ospa_curves`.

    Returns
    -------
    pandas.DataFrame
        A row for each method and scene: its ``ospa`` with the 95% interval from ``low`` to
        ``high``, and the percentage by which ``estimator`` is below it, as ``gain``,
        ``gain_low`` and ``gain_high``. ``found`` and ``resolved`` are those of `Score`.

    Examples
    --------
    >>> def broadside(array, covariance, n_sources):
    ...     return [0.0]
    >>> scene = doalib.Scene(doalib.named_array("snaq2"), np.radians([-20, 30]))
    >>> compare(broadside, scene, ["root-music"], 20, runner=Runner(1))["found"].tolist()
    [0.0, 1.0]
    """
    others = [against] if isinstance(against, str | Method) or callable(against) else against
    methods = [m if isinstance(m, Method) else Method(m) for m in (estimator, *others)]
    labels = [method.label for method in methods]
    if len(set(labels)) < len(labels):
        raise ValueError(f"the methods compared need different names, got {', '.join(labels)}")
    named = {"": scenes} if isinstance(scenes, Scene) else scenes
    if not (isinstance(named, Mapping) and {type(one) for one in named.values()} == {Scene}):
        raise ValueError(f"scenes must be a Scene or a dict of them, got {scenes!r:.60}")
    curves = ospa_curves(crossed(named, methods), trials, seed, cutoff, runner)
    gains = [gain(curves[labels[0]][x], curves[label][x]) for label in labels for x in named]
    low, high = zip(*(one.interval() for one in gains), strict=True)
    table = tidy(curves, "method", "scene")
    shares = {name: table.pop(name) for name in ("found", "resolved")}
    return table.assign(gain=[one.value for one in gains], gain_low=low, gain_high=high, **shares)
