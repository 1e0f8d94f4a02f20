"""Error messages that say what to write in place of a formula that fails, often one from R."""

import re
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches

_CODED = "Write C({x}) for a categorical factor."
_SPLINE = "Write cr({x}, df=3, constraints='center') for a natural spline, or bs({x}, df=4)."
_GROUP = "Write (1 | {x}) for a random effect of each group, or C({x}) for a fixed one."
_ALONE = "It must be a term of its own, added with '+', and not part of an expression."
_OUTCOME = "A formula holds only covariates. The outcome is given by time= and event=."
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "as.character"), _CODED),
    **dict.fromkeys(("ordered", "as.ordered"), "Write C({x}, contr.poly)."),
    **dict.fromkeys(("ns", "rcs", "nsk"), _SPLINE),
    **dict.fromkeys(("pspline", "te", "ti"), f"Write s({{x}}) for a penalized curve. {_SPLINE}"),
    **dict.fromkeys(("cluster", "frailty", "frailty.gamma", "frailty.gaussian"), _GROUP),
    **dict.fromkeys(("s", "ridge", "offset", "net", "strata"), _ALONE),
    **dict.fromkeys(("as.numeric", "as.integer"), "Convert {x} beforehand, with pd.to_numeric."),
    **dict.fromkeys(("mean", "sd", "median"), "Use center({x}) or scale({x})."),
    **{name: f"Write np.{name}({{x}})." for name in ("sqrt", "log1p", "sin", "cos", "floor")},
    **dict.fromkeys(("TRUE", "T"), "Write True."),
    **dict.fromkeys(("FALSE", "F"), "Write False."),
    "NULL": "Write None.",
    "relevel": "Write C({x}, contr.treatment(base='level')) to choose the reference level.",
    "Surv": _OUTCOME,
    "tt": "For an effect that varies with time, put {x} or strata({x}) in the latency part.",
    "ifelse": "Write np.where(condition, a, b), inside C() if a and b are labels.",
    "cut": "Write pd.cut({x}, [edges]), with the edges spelt out.",
    "interaction": "Write a:b, or a * b with the main effects.",
    "is.na": "No value may be missing. Fill {x} beforehand, and add a column that marks where.",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "c": "Write a list as [a, b].",
}
LOGIC = "Join conditions with &, | and ~, each in parentheses, as in I((age > 60) & ~(stage == 1))."
POWER = "A power is written **, as in I(x**2)."
BACKTICKS = "Put names with spaces or signs, keywords and numbers in backticks: `age at entry`."
_BY_PATTERN = {
    r"^[^(]*[\w)`]\s*~|\bSurv\(": _OUTCOME,
    r"\([^()]*%in%": "Write x.isin([a, b]).",
    r"^([^()]|\([^()]*\))*\|": "A group goes in parentheses, as in x + (1 | g).",
    r"&&|\|\||!(?!=)": LOGIC,
    r"::": "Leave out the name of the R package.",
    r"\w\$\w": "Name a column without its frame.",
    r"~": _OUTCOME,
    r"\bridge\(": "Write ridge(a, b, ...), or ridge(prefix='emb_') for many columns.",
}


def for_name(name: str, argument: str = "x") -> str:
    """Advice on a function or constant of R, or "" if the name is none."""
    return _FROM_R.get(name, "").format(x=argument)


def for_labels(name: str) -> str:
    """The random-effect term to suggest for a column with too many labels."""
    return f"(1 | {_quoted(name)})"


def for_columns(names: Sequence[str]) -> str:
    """The ridge term to suggest for too many columns, by prefix if most of them share one."""
    stems = Counter(re.sub(r"\d.*", "", name) for name in names if name.isidentifier())
    if (common := stems.most_common(1)) and common[0][1] > max(len(names) / 2, 5):
        return f"ridge(prefix={common[0][0]!r})"
    plain = [name for name in names if not re.search(r"[\[:]", name)]
    return f"ridge({', '.join(x if '(' in x else _quoted(x) for x in plain[:2] or 'ab')}, ...)"


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def unreadable(text: str, reason: str) -> ValueError:
    """The error for a formula that cannot be parsed, with the likeliest remedy."""
    shown = text if len(text) < 500 else f"{text[:500]}..."
    remedies = [for_name(*call) for call in re.findall(r"\b([ai]s\.\w+)\(([^(),]*)", shown)]
    remedies += [remedy for pattern, remedy in _BY_PATTERN.items() if re.search(pattern, shown)]
    remedy = next(filter(None, remedies), f"Join terms with '+'. {BACKTICKS}")
    return ValueError(f"The formula {shown!r} cannot be read: {reason}. {remedy}")


def absent_term(text: str, term: str, present: Sequence[str], labels: Sequence[str]) -> ValueError:
    """The error for subtracting a term that is not there."""
    if hyphened := [label for label in labels if "-" in label and label in text]:
        remedy = f"If you mean the column {hyphened[0]!r}, put it in backticks: `{hyphened[0]}`."
    else:
        close = [] if term in labels else get_close_matches(term, present, 1)
        remedy = f"Did you mean {close[0]!r}?" if close else "A difference is written I(a - b)."
        remedy += " A name with a '-' in it needs backticks."
    return ValueError(f"The formula {text!r} subtracts {term!r}, which is not in it. {remedy}")
