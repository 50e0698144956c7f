"""The expected error of a weighted fit, and its exact change when one row's weight changes.

With M the inverse of the chosen rows' penalised Gram matrix, giving row j the weight δ more moves
the coefficients by g·M·uⱼ·rⱼ, where rⱼ is its residual and g = δ/(1 + δ·uⱼᵀMuⱼ). So the expected
squared error e of the coefficients changes by

    2g·E[rⱼ·eᵀMuⱼ] + g²·‖Muⱼ‖²·E[rⱼ²],

a parabola in g. Keeping these few numbers for every candidate gives the best row and its best
weight at once, and each change updates them in O(candidates·(slots + dimensions)).
"""

import numpy as np

from torchlvs.methods.quadrature._prior import Prior


class Exchange:
    """A fixed number of slots, each holding a candidate and its weight. Empty slots weigh zero.

    Args:
        prior: On the candidates.
        goal: The covariance of each candidate's target with the coefficients to be matched.
        penalty: What the fit adds to the Gram matrix, shape ``(d, d)``.
        bounds: The least and the greatest weight of each candidate.
        weights: The slots start with the first candidates, at these weights.
    """

    def __init__(
        self,
        prior: Prior,
        goal: np.ndarray,
        penalty: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        weights: np.ndarray,
    ) -> None:
        dtype = prior.design.dtype
        self._prior, self._goal, self._penalty = prior, goal.astype(dtype, order="F"), penalty
        self._lightest, self._heaviest = (bound.astype(dtype) for bound in bounds)
        self._design = np.asfortranarray(prior.design)
        self._variance = prior.variance()
        self.chosen, self.weights = np.arange(len(weights)), weights.astype(dtype)
        self._rows, self._row_goals = self._design[self.chosen], self._goal[self.chosen]
        self._covariance = np.zeros((len(weights), len(goal)), dtype=np.float32)
        filled = np.flatnonzero(weights)
        self._covariance[filled] = prior.covariance(filled)
        self._reached = int(filled.max(initial=0)) + 1
        self._taken = np.zeros(len(goal), dtype=bool)
        self._taken[filled] = True
        self.refresh()

    def refresh(self) -> None:
        """Compute from scratch what the updates keep, which sheds their rounding errors."""
        live, design = slice(self._reached), self._design
        rows, weights = self._rows[live], self.weights[live]
        gram = rows.T.astype(np.float64) * weights @ rows + self._penalty
        self._inverse = np.linalg.inv(gram).astype(design.dtype)
        solver = self._inverse @ rows.T * weights
        with_fit = self._covariance[live].T @ solver.T
        with_fit += design @ (solver @ rows * self._prior.slopes).T
        fit_covariance = solver @ with_fit[self.chosen[live]]
        with_goal = solver @ self._row_goals[live]
        pulls, explained = design @ self._inverse, design @ fit_covariance
        with_error = with_fit - self._goal - explained + design @ with_goal
        self._leverage = np.einsum("ij,ij->i", pulls, design)
        self._pull = np.einsum("ij,ij->i", pulls, pulls)
        self._slope = np.einsum("ij,ij->i", pulls, with_error)
        self._residual = self._variance + np.einsum("ij,ij->i", design, explained - 2 * with_fit)

    def empty(self, slot: int) -> None:
        """Take a slot's row out of the fit."""
        self._change(slot, -self.weights[slot])
        self._taken[self.chosen[slot]] = False

    def fill(self, slot: int, weights: np.ndarray | None = None) -> None:
        """Put the best free candidate in an empty slot, at its best weight or at ``weights``."""
        low, high = (self._lightest, self._heaviest) if weights is None else (weights, weights)
        leverage, curvature = np.maximum(self._leverage, 0), self._curvature(slice(None))
        steps = np.maximum(-self._slope / curvature, low / (1 + low * leverage))
        np.minimum(steps, high / (1 + high * leverage), out=steps)
        changes = steps * (2 * self._slope + steps * curvature)
        changes[self._taken] = np.inf
        best = int(changes.argmin())
        if best != self.chosen[slot] or slot >= self._reached:
            self.chosen[slot], self._reached = best, max(self._reached, slot + 1)
            self._rows[slot], self._row_goals[slot] = self._design[best], self._goal[best]
            self._covariance[slot] = self._prior.covariance(self.chosen[slot : slot + 1])[0]
        self._taken[best] = True
        self._change(slot, min(max(self._best_increase(best), low[best]), high[best]))

    def reweigh(self, slot: int) -> None:
        """Give a slot's row its best weight."""
        row, weight = self.chosen[slot], self.weights[slot]
        best = weight + self._best_increase(row)
        self._change(slot, min(max(best, self._lightest[row]), self._heaviest[row]) - weight)

    def _curvature(self, rows: slice | int) -> np.ndarray:
        return np.maximum(self._pull[rows] * self._residual[rows], 1e-20)

    def _best_increase(self, row: int) -> float:
        step = -float(self._slope[row]) / float(self._curvature(row))
        rest = 1 - step * float(self._leverage[row])
        return step / rest if rest > 0 else np.inf

    def _change(self, slot: int, increase: float) -> None:
        live, row, inverse = slice(self._reached), self.chosen[slot], self._inverse
        rows, weights, covariance = self._rows[live], self.weights[live], self._covariance[live]
        pull = inverse @ rows[slot]
        second_pull = inverse @ pull
        # The row's residual, and the error along its pull, as combinations of the chosen targets.
        mixes = np.array([-pull, second_pull]) @ rows.T * weights
        mixes[0, slot] += 1
        with_targets = np.array([mix @ covariance for mix in mixes.astype(np.float32)], rows.dtype)
        with_targets[1] -= self._goal @ pull
        # The linear term is kept apart, because it can be too wide for float32.
        linear = mixes @ rows * self._prior.slopes
        with_fit = (with_targets[:, self.chosen[live]] + linear @ rows.T) * weights @ rows @ inverse
        pulled_error = inverse @ (with_fit[0] - mixes[0] @ self._row_goals[live])
        products = np.array([pull, second_pull, pulled_error, *with_fit - linear]) @ self._design.T
        overlap, pull_overlap, slope_overlap = products[:3]
        with_residual, with_error = with_targets - products[3:]

        step = float(increase) / max(1 + float(increase) * float(overlap[row]), 1e-9)
        moved = step * overlap
        left = step * (with_residual - moved * with_residual[row])
        self._slope += left * (pull_overlap - moved * pull_overlap[row])
        self._slope -= moved * (slope_overlap + with_error - moved * slope_overlap[row])
        self._pull -= moved * (2 * pull_overlap - moved * pull_overlap[row])
        self._residual -= moved * (2 * with_residual - moved * with_residual[row])
        self._leverage -= moved * overlap
        inverse -= (step * pull)[:, None] * pull
        self.weights[slot] += increase
