"""From notes to cure probabilities with intervals: a frozen encoder, and a shrunk last layer.

The notes are simulated from phrases with known effects, so each one's cure probability is known.
"""

from time import process_time

import numpy as np
import pandas as pd
import torch
from sklearn.feature_extraction.text import HashingVectorizer

import torchcure as tc
from experiments.runner import Run, seed_for

# For each topic, its findings: the effect on log θ, and ways to write it.
TOPICS = [
    {
        -0.5: ["The tumour is small.", "A tiny lesion was removed.", "The mass is under 1 cm."],
        0.5: ["The tumour is large.", "A bulky lesion was removed.", "The mass is over 5 cm."],
    },
    {
        -0.6: ["No nodes are involved.", "The lymph nodes are clear.", "Nodes were negative."],
        0.1: ["One node is involved.", "A single lymph node holds tumour."],
        0.7: ["Many nodes are involved.", "There is extensive nodal spread."],
    },
    {
        -0.3: ["The margins are free.", "Resection was complete."],
        0.4: ["Tumour reaches the margin.", "Resection was incomplete."],
    },
    {
        -0.2: ["The patient is fit and active.", "Walks several miles a day."],
        0.3: ["The patient is frail.", "Has lost weight and tires easily."],
    },
]
ASIDES = [
    "Came with a relative.",
    "Works as a teacher.",
    "Lives far from the clinic.",
    "Asked about parking.",
    "Has no known allergies.",
    "Prefers morning visits.",
    "Keeps two dogs.",
    "A letter goes to the family doctor.",
]


def simulate(rows: int, seed: int) -> pd.DataFrame:
    """Notes in shuffled order, and outcomes from the promotion time model."""
    rng, notes, log_theta = np.random.default_rng(seed), [], np.zeros(rows)
    for row in range(rows):
        sentences = list(rng.choice(ASIDES, rng.integers(3), replace=False))
        for topic in TOPICS:
            effect = rng.choice(list(topic))
            log_theta[row] += effect
            sentences.append(rng.choice(topic[effect]))
        notes.append(" ".join(rng.permutation(sentences)))
    with np.errstate(divide="ignore"):  # The first of no Weibull times never comes.
        relapse = 3 * (rng.exponential(size=rows) / rng.poisson(np.exp(log_theta))) ** (1 / 1.5)
    censoring = rng.uniform(5, 20, rows)
    outcomes = {"time": np.minimum(relapse, censoring), "event": relapse <= censoring}
    return pd.DataFrame({"note": notes, "cure": np.exp(-np.exp(log_theta))} | outcomes)


@torch.inference_mode()
def embed(notes: list[str], encoder: str) -> np.ndarray:
    """The mean of each note's token vectors, or hashed counts of its words for "words"."""
    if encoder == "words":
        return HashingVectorizer(n_features=64).transform(notes).toarray()
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(encoder), AutoModel.from_pretrained(encoder)
    vectors = []
    for start in range(0, len(notes), 32):
        batch = tokenizer(
            notes[start : start + 32], padding=True, truncation=True, return_tensors="pt"
        )
        mask = batch["attention_mask"].unsqueeze(-1)
        vectors.append((model(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
    return torch.cat(vectors).float().numpy()


def assess(train: pd.DataFrame, test: pd.DataFrame, **options: object) -> dict[str, float]:
    start = process_time()
    fit = tc.fit(train, time="time", event="event", seed=0, progress=False, **options)
    seconds, cure = process_time() - start, fit.cure_probability(test)
    return {
        "error": (cure["median"] - test["cure"]).abs().mean(),
        "coverage": 100 * test["cure"].between(cure["lower"], cure["upper"]).mean(),
        "width": (cure["upper"] - cure["lower"]).mean(),
        "log_score": fit.log_score(test).mean(),
        "seconds": seconds,
        "warnings": len(fit.warnings),
    }


def main() -> None:
    run = Run.from_command_line("text", __doc__, encoder="sentence-transformers/all-MiniLM-L6-v2")
    encoder, rows = ("words", 200) if run.quick else (run.arguments.encoder, 2_000)
    data = simulate(rows, seed_for("text"))
    data = data.join(pd.DataFrame(embed(data["note"].tolist(), encoder)).add_prefix("e_"))
    train, test = data[: 3 * rows // 4], data[3 * rows // 4 :]
    method = "laplace" if run.quick else "mcmc"
    models = {"no text": None, "shrunk last layer": "ridge(prefix='e_')"}
    table = [
        {"model": name, "encoder": encoder} | assess(train, test, incidence=terms, method=method)
        for name, terms in models.items()
    ]
    run.publish("text", pd.DataFrame(table))


if __name__ == "__main__":
    main()
