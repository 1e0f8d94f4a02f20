"""Groups, smooths and ridges: effective draws a second against NumPyro, and large cases.

Run it on an idle machine. ESS is the least over the fixed effects and every σ.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import torch
from SurvSet.data import SurvLoader

import torchcure as tc
from experiments.peer_model import PeerModel, ridge_columns, smooth_columns
from experiments.recovery import has_converged
from experiments.runner import Run
from experiments.size import peak_gigabytes
from experiments.speed import numpyro, ours, race, timed

# A frame, its two formulas, and the same model for the peer.
Case = tuple[pd.DataFrame, str, str | None, PeerModel]


def nwtco() -> Case:
    data = tc.datasets.load_nwtco().eval("late = 1 * (stage > 2)")
    x, z, age = data[["unfavourable", "late", "age"]], data[["unfavourable", "age"]], data["age"]
    terms = [(part, smooth_columns(age.to_numpy())) for part in (0, 1)]
    peer = PeerModel(data["time"], data["event"], x, z, terms)
    return data, "unfavourable + late + s(age)", "unfavourable + s(age)", peer


def leukaemia() -> Case:
    data = SurvLoader().load_dataset(ds_name="LeukSurv")["df"]
    data = data.assign(sex=data["fac_sex"].astype(int), age=data["num_age"], wbc=data["num_wbc"])
    terms = [(0, smooth_columns(data[name].to_numpy(float))) for name in ("age", "wbc")]
    terms.append((0, data["fac_district"].factorize()[0]))
    peer = PeerModel(data["time"], data["event"], data[["sex", "age", "wbc"]], data[[]], terms)
    return data, "sex + s(age) + s(wbc) + (1 | fac_district)", None, peer


def genes() -> Case:
    raw = SurvLoader().load_dataset(ds_name="nki70")["df"]
    columns = raw.filter(like="num_").drop(columns="num_Age").add_prefix("gene_")
    data = columns.assign(time=raw["time"], event=raw["event"], age=raw["num_Age"])
    terms = [(0, ridge_columns(columns.to_numpy()))]
    peer = PeerModel(data["time"], data["event"], data[["age"]], data[[]], terms)
    return data, "age + ridge(prefix='gene_')", None, peer


CASES = {"nwtco": nwtco, "LeukSurv": leukaemia, "nki70": genes}
# Rows, and levels or ridge columns.
LARGE = [("group", 10_000, 1_000), ("group", 100_000, 10_000), ("ridge", 2_000, 768)]


def large_cohort(kind: str, rows: int, size: int) -> tuple[pd.DataFrame, str]:
    """Effects with a σ of 0.5. A ridge's columns share 30 factors, as an embedding's do."""
    rng = np.random.default_rng(0)
    data, effects = pd.DataFrame({"x": rng.standard_normal(rows)}), rng.normal(0, 0.5, size)
    if kind == "group":
        data["g"], term = rng.integers(size, size=rows), "(1 | g)"
        shift = effects[data["g"]]
    else:
        shared = rng.standard_normal((rows, 30)) @ rng.standard_normal((30, size)) / 30**0.5
        columns = ridge_columns(shared + rng.standard_normal((rows, size)))
        data, term = data.join(pd.DataFrame(columns).add_prefix("e_")), "ridge(prefix='e_')"
        shift = columns @ effects
    with np.errstate(divide="ignore"):
        onset = 9 * np.sqrt(rng.exponential(size=rows) / rng.poisson(np.exp(data["x"] / 2 + shift)))
    leaves = rng.uniform(15, 45, rows)
    return data.assign(time=np.minimum(onset, leaves), event=onset <= leaves), f"x + {term}"


def measure(kind: str, rows: int, size: int) -> dict[str, Any]:
    """In a process of its own, so that the peak memory is this case's."""
    torch.set_num_threads(1)
    data, incidence = large_cohort(kind, rows, size)
    seconds, fit = timed(
        lambda: tc.fit(
            data, time="time", event="event", incidence=incidence, seed=0, progress=False
        )
    )
    sd = fit.summary().iloc[-1]
    figures = {"seconds": seconds, "peak_gb": peak_gigabytes(), "converged": has_converged(fit)}
    ess = min(sd["ess_bulk"], sd["ess_tail"])
    return {"kind": kind, "rows": rows, "size": size, "sd": sd["median"], "ess": ess} | figures


def main() -> None:
    run = Run.from_command_line("terms_speed", __doc__)
    races, brief = {}, {"warmup": 5, "draws": 10} if run.quick else {}
    for name in ["nki70"] if run.quick else CASES:
        data, incidence, latency, peer = CASES[name]()
        rivals = {
            "NumPyro": numpyro(peer, **brief),
            "torchcure": ours(data, incidence, latency, **brief),
        }
        races[name] = race(rivals, 1 if run.quick else 3)
    run.publish("terms_speed", pd.concat(races, names=["data"]).reset_index("data"))
    if not run.quick:
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            run.publish("terms_size", pd.DataFrame(pool.map(measure, *zip(*LARGE, strict=True))))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tc.FollowUpWarning)
    main()
