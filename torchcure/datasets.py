"""Public cohorts for cure models, read from the `datasets` extra.

Each loader returns a new frame with no missing value. `time` is a float, `event` is 1 for an
event and 0 for censoring, and indicators are 0 or 1.

The data are SurvSet's copies: Drysdale (2022), "SurvSet: An open-source time-to-event dataset
repository", arXiv:2203.03094. SurvSet is under the GPL, so torchcure ships none of them.
"""

import pandas as pd

from torchcure._optional import require

__all__ = ["load_colon", "load_e1684", "load_melanoma", "load_nwtco"]


def load_e1684() -> pd.DataFrame:
    """Load the ECOG e1684 trial of interferon alpha-2b in melanoma: 284 patients, 196 events.

    From Kirkwood et al. (1996), through the R package smcure and SurvSet.

    Columns:
        time, event: Relapse-free survival, in years.
        age: In years, less the mean age.
        ifn: 1 for interferon, 0 for the control arm.
        sex: 1 for women.

    Example:
        >>> load_e1684().shape
        (284, 5)
    """
    raw = _read("e1684")
    return _cohort(raw, age=raw["num_age"], ifn=raw["fac_trt"] == 1, sex=raw["fac_sex"] == 1)


def load_colon() -> pd.DataFrame:
    """Load a trial of adjuvant therapy for resected colon cancer: 929 patients, 452 deaths.

    Deaths go on to the end of follow-up, so this is a cohort without a convincing plateau.
    From Moertel et al. (1990), New England Journal of Medicine 322, 352-358, through the R package
    survival and SurvSet.

    Columns:
        time, event: Death, in days.
        lev, lev5fu: The arms with levamisole alone and with fluorouracil; both 0 for observation.
        node4: 1 for more than four positive lymph nodes.
        age: In years.
        male: 1 for men.
        obstruct, perfor, adhere: Obstruction and perforation of the colon, and adherence of the
            tumour to nearby organs.

    Example:
        >>> load_colon().shape
        (929, 10)
    """
    raw = _read("colon")
    return _cohort(
        raw,
        lev=raw["fac_rx"] == "Lev",
        lev5fu=raw["fac_rx"] == "Lev+5FU",
        node4=raw["fac_node4"] == 1,
        age=raw["num_age"].astype("float64"),
        male=raw["fac_sex"] == 1,
        obstruct=raw["fac_obstruct"] == 1,
        perfor=raw["fac_perfor"] == 1,
        adhere=raw["fac_adhere"] == 1,
    )


def load_melanoma() -> pd.DataFrame:
    """Load 205 patients operated on for melanoma in Odense, of whom 57 died of it.

    From Andersen, Borgan, Gill and Keiding (1993), Statistical Models Based on Counting Processes,
    through the R package MASS and SurvSet.

    Columns:
        time, event: Death from melanoma, in days. Deaths from other causes are censored.
        thickness: Of the tumour, in millimetres.
        ulcer: 1 for an ulcerated tumour.
        age: In years.
        male: 1 for men.
        year: Of the operation.

    Example:
        >>> load_melanoma().shape
        (205, 7)
    """
    raw = _read("Melanoma")
    return _cohort(
        raw,
        thickness=raw["num_thickness"],
        ulcer=raw["fac_ulcer"] == 1,
        age=raw["num_age"].astype("float64"),
        male=raw["fac_sex"] == 1,
        year=raw["num_year"],
    )


def load_nwtco() -> pd.DataFrame:
    """Load the third and fourth National Wilms Tumor Studies: 4,028 children, 571 relapses.

    From Breslow and Chatterjee (1999), "Design and analysis of two-phase studies with binary
    outcome applied to Wilms tumour prognosis", Applied Statistics 48, through the R package
    survival and SurvSet.

    Columns:
        time, event: Relapse, in days.
        unfavourable: 1 for unfavourable histology, as read by the central laboratory.
        stage: Of the disease, 1 to 4.
        age: In months.
        study: 3 or 4.

    Example:
        >>> load_nwtco().shape
        (4028, 6)
    """
    raw = _read("nwtco")
    return _cohort(
        raw,
        unfavourable=raw["fac_histol"] == 2,
        stage=raw["num_stage"],
        age=raw["num_age"].astype("float64"),
        study=raw["fac_study"].astype("int64"),
    )


def _read(name: str) -> pd.DataFrame:
    return require("SurvSet.data", "datasets").SurvLoader().load_dataset(ds_name=name)["df"]


def _cohort(raw: pd.DataFrame, **covariates: pd.Series) -> pd.DataFrame:
    """The outcome and the covariates, with indicators as integers so that terms keep their name."""
    frame = pd.DataFrame(
        {"time": raw["time"].astype("float64"), "event": raw["event"] == 1, **covariates}
    )
    indicators = dict.fromkeys(frame.select_dtypes("bool").columns, "int64")
    return frame.astype(indicators).reset_index(drop=True)
