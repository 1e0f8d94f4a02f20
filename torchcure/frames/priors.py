"""The `priors` argument, and the model that a schema and its priors describe."""

from collections.abc import Mapping
from typing import Any

from torch.distributions import Normal

from torchcure._settings import check_number
from torchcure.columns.reading import listed
from torchcure.frames.schema import Schema
from torchcure.model.data import CureData
from torchcure.model.spec import Spec, tail_of
from torchcure.model.tails import Forecast
from torchcure.nn.regression import PromotionTimeCure, model_for

# The mean and sd of a normal prior, by (part, term).
Priors = dict[tuple[str, str], tuple[float, float]]


def fixed_effects(schema: Schema, spec: Spec) -> list[tuple[str, str]]:
    """The (part, term) of each fixed effect. A model with no cure has no intercept."""
    keys = [(str(part), name) for part, names in schema.fixed.items() for name in names]
    return keys[spec.family == "none" :]


def read_priors(given: Any) -> Priors:
    """Check what a user passed as `priors`, whatever the data are."""
    example = 'as in priors={("incidence", "arm"): torch.distributions.Normal(0.0, 0.5)}'
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"priors must be a dict, {example}; got {type(given).__name__}.")
    priors = {}
    for key, prior in (given or {}).items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise ValueError(f"Each key of priors must be a (part, term), {example}; got {key!r}.")
        if not isinstance(prior, Normal) or prior.loc.numel() != 1:
            raise TypeError(f"The prior of {key} must be one Normal, {example}; got {prior!r}.")
        priors[key] = (
            check_number(f"The prior mean of {key}", prior.loc.item()),
            check_number(f"The prior sd of {key}", prior.scale.item(), 0),
        )
    return priors


def build_model(
    schema: Schema, rows: CureData, spec: Spec, priors: Priors, external: CureData | None = None
) -> PromotionTimeCure:
    """The model of a schema's rows, with the user's priors and the default for the others."""
    known = fixed_effects(schema, spec)
    if unknown := [key for key in priors if key not in known]:
        raise ValueError(
            f"priors has an entry for {listed(unknown)}, but the model's fixed effects are "
            f"{listed(known, 20) or 'none'}."
        )
    if ("incidence", "Intercept") in priors:
        if isinstance(tail_of(spec), Forecast):
            raise ValueError("A forecast's intercept follows from its hazard, and takes no prior.")
        if (spec.intercept_mean, spec.intercept_sd) != (None, None):
            raise ValueError("The intercept has a prior in both priors= and the Spec. Keep one.")
    return model_for(
        rows,
        spec,
        list(schema.others),
        external=external,
        lower_order=[design.lower_order() for design in schema.designs.values()],
        priors={known.index(key): prior for key, prior in priors.items()},
    )


def priors_of(schema: Schema, model: PromotionTimeCure) -> Priors:
    """The priors that the user gave a model."""
    if model.is_reported is None:
        return {}
    columns = (x.tolist() for x in (model.is_reported, model.prior_mean, model.prior_sd))
    rows = zip(fixed_effects(schema, model.spec), *columns, strict=True)
    return {key: (mean, sd) for key, is_given, mean, sd in rows if is_given}
