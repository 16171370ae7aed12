"""Synthetic, jointly normal matches, for which the continuous models have closed forms.

Standard normals u and v with correlation ρ are the equilibrium of the surplus θuv, where
θ = ρ / (1 - ρ²), and the potentials are θρu²/2 and θρv²/2.
"""

import numpy as np
import pandas as pd
import scipy.linalg

AMENITIES, PRODUCTIVITY = "risk + skill:risk", "skill + skill:risk"


def couples(
    seed: int, size: int, correlations: list[float]
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """x, y and their affinity matrix, whose rank is the number of correlations that are not zero.

    Attributes have variance one. Each mixes the indices, so neighbours are correlated at 0.4.
    """
    rho, order = np.array(correlations), np.arange(len(correlations))
    u, noise = np.random.default_rng(seed).normal(size=(2, size, len(rho)))
    v = rho * u + np.sqrt(1 - rho**2) * noise
    mixing = scipy.linalg.sqrtm(0.4 ** np.abs(order[:, None] - order))
    unmixing, names = np.linalg.inv(mixing), [f"trait{k + 1}" for k in order]
    x, y = (pd.DataFrame(side @ mixing.T, columns=names) for side in (u, v))
    return x, y, unmixing.T * (rho / (1 - rho**2)) @ unmixing


def incomes(seed: int, size: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Lognormal incomes whose logs are correlated at 0.6. Their affinity has no closed form."""
    x, y, _ = couples(seed, size, [0.6])
    return np.exp(x), np.exp(y)


def workers(seed: int, size: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Records of skill, risk and wage, and the true parameters in the order of a fit's rows."""
    rho, workers_scale, firms_scale = 0.5, 0.3, 0.6
    theta, scale = rho / (1 - rho**2), workers_scale + firms_scale
    danger, taste, ability = -0.2, 0.1, 0.4
    output = scale * theta - taste
    skill, noise, error = np.random.default_rng(seed).normal(size=(3, size))
    risk = rho * skill + np.sqrt(1 - rho**2) * noise
    amenity, product = danger * risk + taste * skill * risk, ability * skill + output * skill * risk
    a = scale * theta * rho * skill**2 / 2 + ability * skill
    b = scale * theta * rho * risk**2 / 2 + danger * risk
    wage = (workers_scale * (product - b) + firms_scale * (a - amenity)) / scale + 3 + 0.2 * error
    truth = np.array([danger, taste, ability, output, workers_scale, firms_scale])
    return pd.DataFrame({"skill": skill, "risk": risk, "wage": wage}), truth
