"""How drawing a volume of water rearranges a tank's layers, for tanks that mix little or much."""

from functools import lru_cache

import numpy as np

from forecasting.assets.tank.physics import LAYERS
from forecasting.core.arrays import Floats

# Shares of the tank that one tick may draw. The first is none.
VOLUMES = np.concatenate([[0.0], np.geomspace(0.002, 0.7, 39)])
# How much neighbouring layers exchange, for each litre that passes through. Equal layers
# blur a front by themselves, so a tank that hardly mixes is below zero.
MIXINGS = np.array([-0.4, 0.0, 0.4, 1.5])


@lru_cache(maxsize=1)
def displacements() -> Floats:
    """Mixings x volumes x layers x layers. Each maps temperatures above the cold water's."""
    rise = np.eye(LAYERS, k=-1) - np.eye(LAYERS)
    exchange = np.eye(LAYERS, k=-1) + np.eye(LAYERS, k=1)
    exchange -= np.diag(exchange.sum(axis=1))
    table = np.empty((len(MIXINGS), len(VOLUMES), LAYERS, LAYERS))
    below = np.arange(LAYERS)[:, None] - np.arange(LAYERS)
    table[0] = np.maximum(1 - np.abs(below - VOLUMES[:, None, None] * LAYERS), 0)
    for matrices, mixing in zip(table[1:], MIXINGS[1:], strict=True):
        # A very small draw, doubled ten times.
        matrices[:] = np.eye(LAYERS) + VOLUMES[:, None, None] * LAYERS / 1024 * (
            rise + mixing * exchange
        )
        for _ in range(10):
            matrices[:] = matrices @ matrices
    # Not quite a piston.
    table[0] = 0.8 * table[0] + 0.2 * table[1]
    return table
