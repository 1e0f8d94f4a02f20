"""The generated parts of the page of evidence, and the list of transforms."""

import textwrap

import pandas as pd

from experiments.report.tables import markdown, read, span
from torchcure.formulas.expressions import LISTED_TRANSFORMS


def smooth_truths(model: str) -> pd.DataFrame:
    return read("net_bands").query(f"model == '{model}' and truth not in ('linear', 'jump')")


def forecasts() -> str:
    table = read("forecasts")
    columns = {"Forecast": "{method}", "Mean error": "{error:.2f}", "CRPS": "{crps:.3f}"}
    columns |= {"95% intervals cover": "{coverage:.0%}", "Their width": "{width:.2f}"}
    size = f"That is {table['cuts'].max()} cuts of {table['cohorts'].max()} cohorts."
    return f"{markdown(table, columns)}\n\n{size}"


def parametric() -> str:
    table = read("parametric")
    cells = table.groupby(["family", "quantity"], sort=False)["coverage"]
    cells = cells.agg(lambda x: f"{x.mean():.1f} ({span(x, '.0f')})").unstack(sort=False)
    columns = {"Family": "{family}", "Coefficients, %": "{coefficient}"}
    columns |= {"Survival at 1 and 4 years": "{survival}", "At 20 years": "{extrapolation}"}
    size = f"Each model has {table['replicates'].min()} trials."
    return f"{markdown(cells.reset_index(), columns)}\n\n{size}"


def imputation() -> str:
    table = read("imputation")
    table["size"] = table["bias"].abs() / table["posterior_sd"]
    rows = [
        {"method": method, "coverage": span(own["cv95"], ".0f"), "mean": own["cv95"].mean()}
        | own.loc[own["size"].idxmax(), ["size", "term"]].to_dict()
        | own.set_index("term").loc["arm:age", ["bias", "bias_se"]].to_dict()
        for method, own in table.groupby("method", sort=False)
    ]
    columns = {
        "Method": "{method}",
        "Largest bias, in posterior sds": "{size:.2f} (`{term}`)",
        "Bias of the interaction (se)": "{bias:+.3f} ({bias_se:.3f})",
        "Coverage of 95% intervals": "{coverage}%, {mean:.1f}% on average",
    }
    return markdown(pd.DataFrame(rows), columns)


def imputation_cohorts() -> str:
    moves, cohorts = read("imputation_removal"), read("imputation_cohorts")
    own, dropped = (moves[moves["method"] == x] for x in ("impute", "complete rows"))
    return _filled(
        f"On average an imputed coefficient lay at most {own['shift'].abs().max():.1f} of the full "
        f"fit's posterior sds from it, and one from complete rows "
        f"{dropped['shift'].abs().max():.1f}. "
        f"Their sds were {span(own['width'], '.2f')} and {span(dropped['width'], '.2f')} times the "
        f"full fit's. In {len(cohorts)} SurvSet cohorts with gaps of their own, in "
        f"{span(cohorts['incomplete'] / cohorts['rows'], '.0%')} of their rows, the median "
        f"posterior sd was {span(cohorts['width'], '.2f')} times that from complete rows."
    )


def misfit() -> str:
    alarms, share = read("misfit_alarms"), read("misfit_cost").groupby("method")["share"].max()
    return _filled(
        f"It warned of {alarms['alarms'].sum()} of {alarms['sets'].sum():,} data sets that were "
        f"drawn from the model, in {alarms['design'].nunique()} designs of {alarms['rows'].min()} "
        f"to {alarms['rows'].max():,} rows. It took at most {share['mcmc']:.1%} of a default "
        f"fit's time, and {share['laplace']:.0%} of one by Laplace."
    )


def coverage() -> str:
    designs, sampling = read("designs"), read("sampling")
    cases = {}
    for table, right in ((designs, "modelled"), (sampling, "sampling_weights")):
        for design, rows in table.groupby("design", sort=False):
            is_right = rows["analysis"] == right
            name = design if table is designs else f"sampled: {design}"
            cases[name] = rows["cv95"][is_right], rows["cv95"][~is_right]
    cases["groups and a smooth"] = read("terms_coverage")["coverage"], ()
    for name in ("shapes_coverage", "causes_coverage"):
        for study, rows in read(name).groupby("study", sort=False):
            cases[study] = pd.concat([rows["least"], rows["most"]]), ()
    rows = [
        {
            "case": case,
            "cover": span(cover),
            "ignored": span(ignored, ".0f") if len(ignored) else "",
        }
        for case, (cover, ignored) in cases.items()
    ]
    columns = {"Case": "{case}", "Coverage, %": "{cover}", "If it is ignored": "{ignored}"}
    return markdown(pd.DataFrame(rows).replace(" to ", "–", regex=True), columns)


def nets() -> str:
    table = read("net_bands")
    kind = table["truth"].where(table["truth"].isin(["linear", "jump"]), "smooth")
    means = table.groupby([kind, "model"], sort=False)[["coverage", "width", "error"]].mean()
    cells = means.apply("{0.coverage:.0f}%/{0.width:.2f}/{0.error:.3f}".format, axis=1)
    names = {"`net`": "net", "`sample_networks`": "sample_networks", "`s()`": "smooths"}
    columns = {"Truth": "{truth}"} | {a: f"{{{b}}}" for a, b in names.items()}
    return markdown(cells.unstack(sort=False).reset_index(), columns | {"Linear": "{linear}"})


def net_size() -> str:
    table = read("net_size").set_index("method")
    default, large = table.loc["mcmc"], table.loc["laplace"].iloc[-1]
    return _filled(
        f"On one core, a default fit of {default.rows:,.0f} rows takes {default.seconds:.0f} s. "
        f"Laplace on {large.rows:,.0f} takes {large.seconds:.0f} s and {large.peak_gb:.1f} GB."
    )


def other_losses() -> str:
    table = read("networks").pivot(index="model", columns="data", values="concordance")
    gaps = table.loc["MLP, cure head"] - table.loc["MLP, Cox"]
    return f"Its held-out concordance, less that of a Cox loss, is {span(gaps, '+.3f')}."


def sweep() -> str:
    table = read("cohort_sweep").fillna({"warnings": ""})
    warned = table["warnings"].str.contains
    counts = {"converged": ~warned("not converged"), "short": warned("short follow-up")}
    counts |= {"first": counts["converged"] & ~table["second_run"], "misfit": warned("misfit")}
    rows = pd.DataFrame(counts | {"all": True}).groupby(table["parts"], sort=False).sum()
    seconds = table.pivot(index="cohort", columns="parts", values="seconds")
    rows["time"] = seconds.div(seconds["incidence"], axis=0).median()
    columns = {"Model": "{parts}", "Fitted": "{all}", "Converged": "{converged}"}
    columns |= {"With no second kernel": "{first}", "Short follow-up": "{short}"}
    return markdown(rows.reset_index(), columns | {"Misfit": "{misfit}", "Time": "{time:.2f}"})


def other_models() -> str:
    table = read("baselines").set_index("baseline")
    root, even, gap = table.iloc[0], table.iloc[1], read("mixture")["gap_in_sd"].abs().max()
    return _filled(
        f"The mixture model's coefficients lie within {gap:.2f} "
        f"sd of those of smcure 2.1. With knots even in √t, LPML is {root['lpml']:.0f} and the "
        f"largest gap to Kaplan-Meier {root['km_gap']:.3f}; with knots even in t they are "
        f"{even['lpml']:.0f} and {even['km_gap']:.3f}. The best piecewise baseline's LPML is "
        f"{table['lpml'].iloc[2:].max():.0f}."
    )


def wide_features() -> str:
    table, text = read("wide_features"), read("text").iloc[-1]
    widest = table.loc[table["columns"].idxmax()]
    return _filled(
        f"On {span(table['columns'], ',')} columns, its held-out concordance less that of a "
        f"cross-validated ridge Cox model is {span(table['gap'], '+.3f')}. On the widest, "
        f"{widest['converged']:.0%} of the fits converged. On embeddings of simulated notes its "
        f"intervals cover {text['coverage']:.0f}% of the true cure probabilities."
    )


def band_error() -> str:
    rows = [f"{x.ends:.2f} from {x.draws:,}" for x in read("band_error").itertuples()]
    return _filled(f"A band's ends err, in posterior sds, by {', '.join(rows)} draws.")


def transforms() -> str:
    return _filled(", ".join(f"`{name}`" for name in sorted(LISTED_TRANSFORMS)))


def _filled(text: str) -> str:
    return textwrap.fill(text, 100)
