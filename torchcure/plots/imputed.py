"""Imputed values beside observed ones."""

import numpy as np

from torchcure._settings import check_choice
from torchcure._torch_settings import with_default_settings
from torchcure.columns.reading import find_column
from torchcure.imputation.pool import PooledState
from torchcure.plots import canvas, fits
from torchcure.plots.canvas import Axes
from torchcure.plots.fits import AnyFit

_FEW_VALUES, _POINTS = 10, 400


@with_default_settings
def imputations(fit: AnyFit, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each imputation of a column, by default the one with most gaps, beside its observed values.

    Numbers are drawn as cumulative distributions, and categories as shares. The two may rightly
    differ, if rows with gaps differ in their outcomes or other covariates.

    Example:
        >>> gaps = data.assign(w1=data["w1"].mask(data.index % 5 == 0))
        >>> imputed = tc.fit(gaps, incidence="w1", missing="impute", imputations=5, **options)
        >>> tc.plots.imputations(imputed).get_xlabel()
        'w1'
    """
    pooled = [x for x in fits.states(fit) if isinstance(x, PooledState)]
    if pooled and any(x.frame is None for x in pooled):
        raise ValueError("The imputations are data, and the fit was saved without its data.")
    found = {name: x for x in pooled for name in x.imputations.counts if name in x.schema.names}
    if not found:
        raise ValueError('The fit has no imputed value. It takes missing="impute", or tc.pool.')
    if column is None:
        column = max(found, key=lambda name: found[name].imputations.counts[name])
    check_choice("column", column, found)
    state, ax, (seen, made) = found[column], canvas.axes(ax), canvas.COLOURS[:2]
    covariate = next(x for x in state.imputations.covariates if x.name == column)
    observed = covariate.read(find_column(state.rows(None), column))
    observed, imputed = observed[~np.isnan(observed)], state.imputations.values[column]
    levels = np.unique(np.append(observed, imputed))
    names = f"Observed ({len(observed):,})", f"Imputed ({imputed.shape[1]:,}, {len(imputed)} times)"
    if covariate.labels is not None or len(levels) <= _FEW_VALUES:
        places = np.arange(len(levels))
        ax.bar(
            places - 0.18, (observed[:, None] == levels).mean(0), 0.3, color=seen, label=names[0]
        )
        shares = (imputed[..., None] == levels).mean(1)
        spots = places + np.linspace(0.06, 0.3, len(imputed))[:, None]
        ax.plot(spots.ravel(), shares.ravel(), "o", color=made, markersize=3, label=names[1])
        ax.margins(y=0.3)  # for the legend
        labels = covariate.labels
        canvas.name_ticks(ax, [labels[int(x)] if labels else f"{x:g}" for x in levels])
        return canvas.finish(ax, column, "Share")
    shares = np.linspace(0, 1, _POINTS)
    ax.plot(
        np.quantile(observed, shares), shares, color=seen, linewidth=2, zorder=3, label=names[0]
    )
    lines = ax.plot(np.quantile(imputed, shares, 1), shares, color=made, linewidth=0.5, alpha=0.6)
    lines[0].set_label(names[1])
    return canvas.finish(ax, column, "Cumulative share")
