"""What a target is assumed to look like before any label is seen.

The constants were tuned on public tables and text embeddings: see docs/figures/labels.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchlvs.methods.quadrature._sample import Sample

_BLOCK_CELLS, _FEWEST_BLOCK_ROWS = 2**19, 128
# Keeps the Gram matrix invertible while rows are missing. The pool's own is the identity.
_JITTER = 1e-3
# So wide that leaving a direction unseen never pays.
_UNPENALISED_VARIANCE = 30.0
_MOST_TABLE_COLUMNS = 128
_FEWEST_AXES, _MOST_AXES = 192, 512
_STEPS = np.array([-2, -1.2, -0.6, 0, 0.6, 1.2, 2, 3.5, 6], dtype=np.float32)
_WAVES = np.arange(1, 5, dtype=np.float32)
# A kernel that is smooth throughout trusts a few far rows with whole regions, which biases the fit.
_ROUGH_SHARE = 0.3


@dataclass(frozen=True)
class Prior:
    """A Gaussian process on a sample's rows: linear, plus smooth, plus additive, plus noise.

    Attributes:
        design: The whitened rows on the principal axes that the fit can resolve. Their dtype is
            the precision of the search.
        penalty: The fit's ridge along each of those axes.
        slopes: The variance of the linear term along each axis.
        points: The smooth term's kernel is a function of the squared distance between these.
        is_table: That function mixes 1/(1 + t) with exp(−2√t). For embeddings it is exp(−t).
        additive: Features of single columns, whose inner product is the additive term's kernel.
        noise: Each row's own variance.
    """

    design: np.ndarray
    penalty: np.ndarray
    slopes: np.ndarray
    points: np.ndarray
    is_table: bool
    additive: np.ndarray
    noise: np.ndarray

    def on(self, positions: np.ndarray | slice) -> "Prior":
        """The same process on some of the rows."""
        per_row = ("design", "points", "additive", "noise")
        return replace(self, **{name: getattr(self, name)[positions] for name in per_row})

    def covariance(self, positions: np.ndarray) -> np.ndarray:
        """Between the targets of some rows and of all rows, without the linear term."""
        found = self._smooth(positions) + self.additive[positions] @ self.additive.T
        found[np.arange(len(positions)), positions] += self.noise[positions]
        return found

    def variance(self) -> np.ndarray:
        """Of each row's target."""
        additive = np.einsum("ij,ij->i", self.additive, self.additive)
        return np.square(self.design) @ self.slopes + 1 + additive + self.noise

    def covariance_with(self, solver: np.ndarray, count: int) -> np.ndarray:
        """Between the first ``count`` targets and ``solver.T @ targets``, without the noise."""
        found = (self.design[:count] * self.slopes) @ (self.design.T @ solver)
        solver = solver.astype(np.float32)
        found += self.additive[:count] @ (self.additive.T @ solver)
        step = max(_BLOCK_CELLS // len(solver), _FEWEST_BLOCK_ROWS)
        for start in range(0, count, step):
            block = slice(start, min(start + step, count))
            found[block] += self._smooth(block) @ solver
        return found

    def _smooth(self, positions: np.ndarray | slice) -> np.ndarray:
        # The last two columns are 1 and the squared norm, so one product gives the distances.
        some = self.points[positions]
        distances = np.column_stack([-2 * some[:, :-2], some[:, -1], some[:, -2]]) @ self.points.T
        if self.is_table:
            np.abs(distances, out=distances)
            rough = np.exp(-2 * np.sqrt(distances))
            return (1 - _ROUGH_SHARE) / (1 + distances) + _ROUGH_SHARE * rough
        return np.exp(np.negative(distances, out=distances), out=distances)


def choose_prior(sample: Sample, ridge: float) -> Prior:
    """The prior for embeddings if there are many columns of one unit and no rare rows."""
    columns = sample.columns[:, sample.factors.intercept :]
    columns = columns - sample.mass @ columns
    spread = np.sqrt(sample.mass @ np.square(columns))
    low, high = np.quantile(spread, [0.1, 0.9])
    unevenness = sample.mass @ np.square(sample.leverage)
    if sample.factors.rank > _MOST_TABLE_COLUMNS and unevenness < 2.5 and high < 5 * low:
        return _embedding_prior(sample, ridge)
    varying = spread > 1e-12 * np.abs(sample.columns[:, sample.factors.intercept :]).max(0)
    return _table_prior(sample, ridge, (columns[:, varying] / spread[varying]).astype(np.float32))


def _table_prior(sample: Sample, ridge: float, standardised: np.ndarray) -> Prior:
    """Columns have unlike units, heavy tails, and each an effect of its own."""
    factors, mass = sample.factors, sample.mass
    design, log_squares = _principal_design(sample, factors.rank if ridge == 0 else 0)
    penalty = _penalty(ridge, log_squares)
    slope = _UNPENALISED_VARIANCE if ridge == 0 else 4 / design.shape[1]
    # Both views pull outliers in, which would otherwise each seem unrelated to every other row.
    directions = design / np.linalg.norm(design, axis=1, keepdims=True).clip(1e-12)
    points = [_unit_spread(directions, mass), _unit_spread(np.arcsinh(standardised), mass)]
    return Prior(
        design,
        penalty,
        np.full(len(penalty), slope),
        _with_norms(np.hstack(points) / 2),
        is_table=True,
        additive=_additive_features(standardised, mass),
        noise=0.1 * np.maximum(sample.leverage, 0.1) ** 0.25,
    )


def _embedding_prior(sample: Sample, ridge: float) -> Prior:
    """Distances in the columns' own units carry meaning, and so do the strongest axes."""
    design, log_squares = _principal_design(sample, 0)
    strongest = log_squares[np.isfinite(log_squares)].max()
    squares = np.where(np.isfinite(log_squares), np.exp(log_squares - strongest), 0)
    # A fit on embeddings gains from a ridge at any budget, and ridge="auto" in the head finds one.
    least = _penalty(0.7 * squares.sum() / sample.budget, log_squares - strongest)
    # Targets follow the strong axes more closely than their variance alone suggests.
    slopes = squares**2.5 * (0.5 / np.sum(squares**2.5)) + np.isinf(log_squares)
    points = _unit_spread(design * squares**0.625, sample.mass) * 1.1
    return Prior(
        design.astype(np.float32),
        np.maximum(_penalty(ridge, log_squares), least),
        slopes.astype(np.float32),
        _with_norms(points),
        is_table=False,
        additive=np.empty((len(design), 0), dtype=np.float32),
        noise=np.full(len(design), 0.05, dtype=np.float32),
    )


def _principal_design(sample: Sample, fewest_axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows on the strongest axes, of unit mean square, and each axis's log σ²."""
    factors, spectrum = sample.factors, sample.factors.spectrum
    count = max(fewest_axes, min(max(2 * sample.budget, _FEWEST_AXES), _MOST_AXES))
    kept = np.argsort(-spectrum.log_squares, kind="stable")[:count]
    basis = factors.basis.numpy() @ spectrum.axes.numpy()[:, kept] * factors.num_rows**0.5
    return sample.columns @ basis, spectrum.log_squares[kept]


def _penalty(ridge: float, log_squares: np.ndarray) -> np.ndarray:
    if ridge == 0:
        return np.full(len(log_squares), _JITTER)
    return _JITTER + np.exp(np.minimum(np.log(ridge) - log_squares, 20))


def _unit_spread(points: np.ndarray, mass: np.ndarray) -> np.ndarray:
    centred = points - mass @ points
    return centred / (np.sqrt(mass @ np.einsum("ij,ij->i", centred, centred)) or 1)


def _with_norms(points: np.ndarray) -> np.ndarray:
    norms = np.einsum("ij,ij->i", points, points)
    return np.column_stack([points, np.ones_like(norms), norms]).astype(np.float32)


def _additive_features(standardised: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Soft steps in each column's value, and cosines of its quantile."""
    size, width = standardised.shape
    if not 0 < width <= _MOST_TABLE_COLUMNS:
        return standardised[:, :0]
    quantiles = np.empty_like(standardised)
    for column in range(width):
        levels = np.unique(standardised[:, column], return_inverse=True)[1]
        shares = np.bincount(levels, mass)
        quantiles[:, column] = (np.cumsum(shares) - shares / 2)[levels]
    steps = np.tanh(1.2 * (standardised[:, None] - _STEPS[:, None])) * (0.2 / width) ** 0.5
    waves = np.cos(quantiles[:, None] * (np.pi * _WAVES[:, None]))
    waves *= (0.4 / width) ** 0.5 / _WAVES[:, None]
    return np.concatenate([steps, waves], axis=1).reshape(size, -1)
