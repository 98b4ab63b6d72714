"""The birth weight study, which two of the papers share."""

import pandas as pd

import pqreg

FORMULA = "kg ~ poly(age, 3) + poly(lwt, 3) + C(race) + smoke + C(ptl) + ht + ui + C(ftv)"


def split(share: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training and test births. Rare counts are pooled, which gives the papers' 16 columns."""
    data = pqreg.datasets.load_birthwt()
    data = data.assign(kg=data.bwt / 1000, ptl=data.ptl.clip(upper=2), ftv=data.ftv.clip(upper=3))
    train = data.sample(frac=share, random_state=seed)
    test = data.drop(train.index)
    return train, test[test.ptl.isin(train.ptl) & test.ftv.isin(train.ftv)]
