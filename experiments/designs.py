"""The synthetic markets of the benchmarks: I = 400 S and J = 300 S individuals, as in the paper."""

from typing import NamedTuple

import numpy as np

from .peers import Arrays


class Design(NamedTuple):
    shape: tuple[int, int]
    surplus_sd: float
    shock_sd: float
    scale: int = 256  # S
    attributes: bool = False  # shocks are sums over two attributes of 5 and 10 levels
    unequal: bool = False  # type sizes are lognormal with sigma 2


DESIGNS = {
    "50x50 sharp": Design((50, 50), 5, 0.1),
    "15x10 sharp": Design((15, 10), 5, 0.1),
    "50x50 noisy": Design((50, 50), 1, 1),
    "50x50 attributes": Design((50, 50), 1, 1, attributes=True),
    "200x200 noisy": Design((200, 200), 1, 1),
    "50x50 unequal": Design((50, 50), 5, 0.1, unequal=True),
    "200x200 sharp": Design((200, 200), 5, 0.1, scale=64),
}


def draw_market(design: Design, seed: int) -> Arrays:
    """Unsorted individuals as NumPy arrays, which every solver receives alike."""
    rng = np.random.default_rng(seed)
    types, shocks = [], []
    for people, (own, partners) in zip((400, 300), (design.shape, design.shape[::-1]), strict=True):
        size = people * design.scale
        shares = rng.lognormal(0, 2 * design.unequal, own)
        types.append(rng.choice(own, size, p=shares / shares.sum()))
        drawn = rng.normal(0, design.shock_sd, (size, partners + 1))
        if design.attributes:
            summed = drawn[:, 1:6, None] + drawn[:, None, 6:16]
            drawn[:, 1:] = summed.reshape(size, partners) / np.sqrt(2)
        shocks.append(drawn)
    return rng.normal(0, design.surplus_sd, design.shape), types[0], types[1], shocks[0], shocks[1]
