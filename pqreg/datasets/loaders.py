"""The four real data sets. datasets/README.md gives their credits and licences."""

from typing import Any

import numpy as np
import pandas as pd

from pqreg.datasets import sources

_LIVER_NAMES = {
    "Animal.Number": "animal",
    "Dose.Group": "dose",
    "Time.Group": "time",
    "BUN.mg.dL.": "bun",
    "Creat.mg.dL.": "creatinine",
    "TP.g.dL.": "total_protein",
    "ALB.g.dL.": "albumin",
    "ALT.IU.L.": "alt",
    "SDH.IU.L.": "sdh",
    "AST.IU.L.": "ast",
    "ALP.IU.L.": "alp",
    "TBA.umol.L.": "bile_acids",
    "Cholesterol.mg.dL.": "cholesterol",
}
_INDICES = ("VIX", "GSPC", "DJI")


def load_crime(ids: bool = False) -> pd.DataFrame:
    """Violent crime in 1993 US communities (Redmond 2002; UCI, CC BY 4.0).

    Parameters
    ----------
    ids : bool
        Add ``state`` (a FIPS code), ``communityname`` and ``fold`` (a fixed 10-fold split).

    Returns
    -------
    DataFrame
        ``division``, one of the nine US Census divisions; 99 predictors from 1990; and the
        response ``ViolentCrimesPerPop``. Predictors and response are rescaled to [0, 1].
    """
    crime = pd.read_csv(sources.BUNDLED / "crime.csv")
    return (crime if ids else crime.drop(columns=["state", "communityname", "fold"])).copy()


def load_birthwt() -> pd.DataFrame:
    """189 births in Springfield, Massachusetts, in 1986 (Hosmer and Lemeshow 1989).

    Returns
    -------
    DataFrame
        The response ``bwt`` in grams. For the mother: ``age``, ``lwt`` (weight in pounds),
        ``race`` (1 white, 2 black, 3 other), ``smoke``, ``ptl`` (earlier premature labours),
        ``ht`` (hypertension), ``ui`` (uterine irritability) and ``ftv`` (doctor visits).
        ``low`` is ``bwt < 2500``, so it is no predictor.
    """
    return pd.read_csv(sources.BUNDLED / "birthwt.csv")


def load_liver_toxicity() -> pd.DataFrame:
    """Liver gene expression of 64 rats given acetaminophen (Bushel et al. 2007).

    Needs the ``data`` extra. The file is looked for in the package, then in the folder that
    ``PQREG_DATA`` names, then in the cache, and is else downloaded into the cache.

    Returns
    -------
    DataFrame
        ``animal``, ``dose`` (mg/kg), ``time`` (hours), ten blood measurements from ``bun`` to
        ``cholesterol``, and 3116 expression values whose probe names start with ``A_``.
    """
    tables = _read_r_objects(sources.LIVER)["liver.toxicity"]
    measured = tables["treatment"].join(tables["clinic"])[list(_LIVER_NAMES)].astype(float)
    whole = {name: "int64" for name, values in measured.items() if (values % 1 == 0).all()}
    genes = tables["gene"]
    return pd.concat(
        [
            measured.astype(whole).rename(columns=_LIVER_NAMES).reset_index(drop=True),
            pd.DataFrame(genes.to_numpy(float), columns=list(map(str, genes.columns))),
        ],
        axis=1,
    )


def load_financial_indices() -> pd.DataFrame:
    """Daily log returns, times 100, of market indices in 2013-2015 (Gao and Carroll 2017).

    Needs the ``data`` extra. The files are looked for in the package, then in the folder that
    ``PQREG_DATA`` names, then in the cache, and are else downloaded into the cache.

    Returns
    -------
    DataFrame
        ``sample``, which is ``"train"`` (232 rows) or ``"validation"`` (464 rows); the responses
        ``VIX``, ``GSPC`` and ``DJI``; and 46 predictors named by their tickers.
    """
    matrices = _read_r_objects(sources.FINANCIAL)
    samples = []
    for label, prefix in (("train", "stockindex"), ("validation", "valid")):
        # Each matrix holds one response, then the same predictors.
        responses = [np.asarray(matrices[prefix + index])[:, 0] for index in _INDICES]
        predictors = matrices[prefix + _INDICES[0]].to_pandas().iloc[:, 1:]
        sample = pd.DataFrame(
            np.column_stack([*responses, predictors]),
            columns=[*_INDICES, *map(str, predictors.columns)],
        )
        sample.insert(0, "sample", label)
        samples.append(sample)
    return pd.concat(samples, ignore_index=True)


def _read_r_objects(source: sources.RemoteFiles) -> dict[str, Any]:
    rdata = sources.import_extra("rdata", source)
    objects: dict[str, Any] = {}
    for path in sources.locate(source).values():
        objects.update(rdata.read_rda(path))
    return objects
