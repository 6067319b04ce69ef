"""Recursive least squares with forgetting, shrunk towards prior weights."""

import numpy as np

from forecasting.core.arrays import Floats, State, from_plain, to_plain


class RecursiveLeastSquares:
    """Kept in information form: the normal equations are updated, not their inverse.

    The prior is never forgotten, so a feature that stays zero for years falls back to its prior
    weight. In the textbook form its variance would grow until it overflowed.
    """

    def __init__(self, prior: Floats, stiffness: float) -> None:
        self._prior = prior
        self._stiffness = stiffness
        self._information = np.zeros((len(prior), len(prior)))
        self._evidence = np.zeros(len(prior))
        self._weights: Floats | None = None

    def update(self, rows: Floats, targets: Floats, keep: float) -> None:
        """Add observations, after keeping the share `keep` of all that was learnt before."""
        information = keep * self._information + rows.T @ rows
        evidence = keep * self._evidence + rows.T @ targets
        if np.isfinite(information).all() and np.isfinite(evidence).all():
            self._information, self._evidence = information, evidence
            self._weights = None

    def weights(self) -> Floats:
        if self._weights is None:
            # The second term keeps the system solvable when huge features are copies of each other.
            ridge = self._stiffness + 1e-9 * self._information.diagonal()
            system = self._information + np.diag(ridge)
            self._weights = np.linalg.solve(system, self._evidence + ridge * self._prior).astype(
                float
            )
        return self._weights

    def significance(self) -> tuple[float, float]:
        """The squared errors that the weights save, and what chance would, for unit noise."""
        own = self._information.diagonal()
        saved = (self.weights() - self._prior) @ (self._evidence - self._information @ self._prior)
        return float(saved), float((own / (own + self._stiffness)).sum())

    def state(self) -> State:
        return {"information": to_plain(self._information), "evidence": to_plain(self._evidence)}

    def restore(self, state: State) -> None:
        self._information = from_plain(state["information"]).reshape(self._information.shape)
        self._evidence = from_plain(state["evidence"])
        self._weights = None
