"""Recursive least squares with forgetting, shrunk towards prior weights."""

import numpy as np

from forecasting.core.arrays import Floats, State, from_plain, to_plain


class RecursiveLeastSquares:
    """A fit in information form: it updates the normal equations, not their inverse.

    `ridge` pulls the weights towards the prior and is never forgotten, so a feature that stays zero
    for years returns to its prior weight. In the textbook form its variance would overflow.
    """

    def __init__(self, prior: Floats, ridge: float) -> None:
        self._prior = prior
        self._ridge = ridge
        self._information = np.zeros((len(prior), len(prior)))
        self._evidence = np.zeros(len(prior))
        self._weights: Floats | None = None

    def update(self, rows: Floats, targets: Floats, forgetting: float) -> None:
        """Add observations, after multiplying the weight of all earlier ones by `forgetting`."""
        information = forgetting * self._information + rows.T @ rows
        evidence = forgetting * self._evidence + rows.T @ targets
        if np.isfinite(information).all() and np.isfinite(evidence).all():
            self._information, self._evidence = information, evidence
            self._weights = None

    def weights(self) -> Floats:
        if self._weights is None:
            # The second term keeps the system solvable when huge features are copies of each other.
            ridge = self._ridge + 1e-9 * self._information.diagonal()
            system = self._information + np.diag(ridge)
            evidence = self._evidence + ridge * self._prior
            self._weights = np.linalg.solve(system, evidence).astype(float)
        return self._weights

    def significance(self) -> tuple[float, float]:
        """Return the squared error that the fit saves, and what it would save on unit noise."""
        own = self._information.diagonal()
        saved = (self.weights() - self._prior) @ (self._evidence - self._information @ self._prior)
        return float(saved), float((own / (own + self._ridge)).sum())

    def state(self) -> State:
        return {"information": to_plain(self._information), "evidence": to_plain(self._evidence)}

    def restore(self, state: State) -> None:
        self._information = from_plain(state["information"]).reshape(self._information.shape)
        self._evidence = from_plain(state["evidence"])
        self._weights = None
