"""Simulated data that a smooth, proportional hazard misses."""

import numpy as np
import pandas as pd


def crossing() -> pd.DataFrame:
    """A trial whose drug harms some at once, and cures more of the rest."""
    rng, n = np.random.default_rng(0), 800
    drug, luck = np.arange(n) % 2 == 1, rng.random(n)
    months = np.where(luck < np.where(drug, 0.45, 0.2), np.inf, 12 * rng.weibull(2, n))
    months = np.where(drug & (luck > 0.75), rng.exponential(1.5, n), months)
    trial = pd.DataFrame({"months": months.clip(max=48), "event": months <= 48})
    return trial.assign(arm=np.where(drug, "drug", "control"))


def renewals(term: int = 12) -> pd.DataFrame:
    """Subscribers, of whom 1% leave each month, and more when the contract is renewed."""
    month = np.arange(1, 61)
    hazard = np.where(month % term == 0, 0.5 ** (1 + month // term), 0.01 * (month < 40))
    leaves = np.random.default_rng(term).random((2_000, 60)) < hazard
    months = np.where(leaves.any(1), leaves.argmax(1) + 1, 60)
    return pd.DataFrame({"months": months, "event": leaves.any(1)})
