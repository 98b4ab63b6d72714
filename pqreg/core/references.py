"""The full references, once. Docstrings, `describe_methods` and the manual take them from here."""

from __future__ import annotations

import re
from collections.abc import Callable
from inspect import cleandoc
from typing import TypeVar

Documented = TypeVar("Documented", bound=Callable[..., object])

_JASA = "Journal of the American Statistical Association"
_JBES = "Journal of Business & Economic Statistics"
_JRSS = "Journal of the Royal Statistical Society, Series B"
_CSDA = "Computational Statistics & Data Analysis"

#: By the names and the year under which a text cites each.
REFERENCES = {
    "arXiv:2604.12694": "arXiv:2604.12694 (2026). Adaptive sparse group lasso penalized quantile "
    "regression via dual ADMM. Preprint, version 1.",
    "Belloni, Chernozhukov and Kato 2019": "Belloni, A., Chernozhukov, V. and Kato, K. (2019). "
    "Valid post-selection inference in high-dimensional approximately sparse quantile regression "
    f"models. {_JASA} 114, 749-768.",
    "Bondell, Reich and Wang 2010": "Bondell, H. D., Reich, B. J. and Wang, H. (2010). Noncrossing "
    "quantile regression curve estimation. Biometrika 97, 825-838.",
    "Cameron, Gelbach and Miller 2011": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). "
    f"Robust inference with multiway clustering. {_JBES} 29, 238-249.",
    "Carter, Schnepel and Steigerwald 2017": "Carter, A. V., Schnepel, K. T. and Steigerwald, "
    "D. G. (2017). Asymptotic behavior of a t-test robust to cluster heterogeneity. Review of "
    "Economics and Statistics 99, 698-709. doi:10.1162/REST_a_00639.",
    "Chen and Chen 2008": "Chen, J. and Chen, Z. (2008). Extended Bayesian information criteria "
    "for model selection with large model spaces. Biometrika 95, 759-771.",
    "Chiang, Kato, Ma and Sasaki 2022": "Chiang, H. D., Kato, K., Ma, Y. and Sasaki, Y. (2022). "
    f"Multiway cluster robust double/debiased machine learning. {_JBES} 40, 1046-1056.",
    "Cochran 1954": "Cochran, W. G. (1954). The combination of estimates from different "
    "experiments. Biometrics 10, 101-129.",
    "Dai, Müller and Carroll 2023": "Dai, G., Müller, U. U. and Carroll, R. J. (2023). Data "
    "integration in high dimension with multiple quantiles. Statistica Sinica. "
    "doi:10.5705/ss.202020.0361.",
    "DerSimonian and Laird 1986": "DerSimonian, R. and Laird, N. (1986). Meta-analysis in clinical "
    "trials. Controlled Clinical Trials 7, 177-188.",
    "Dhaene and Jochmans 2015": "Dhaene, G. and Jochmans, K. (2015). Split-panel jackknife "
    "estimation of fixed-effect models. Review of Economic Studies 82, 991-1030.",
    "Driscoll and Kraay 1998": "Driscoll, J. C. and Kraay, A. C. (1998). Consistent covariance "
    "matrix estimation with spatially dependent panel data. Review of Economics and Statistics 80, "
    "549-560.",
    "Fan and Li 2001": "Fan, J. and Li, R. (2001). Variable selection via nonconcave penalized "
    f"likelihood and its oracle properties. {_JASA} 96, 1348-1360.",
    "Fan and Lv 2008": "Fan, J. and Lv, J. (2008). Sure independence screening for ultrahigh "
    f"dimensional feature space. {_JRSS} 70, 849-911.",
    "Fasiolo et al. 2021": "Fasiolo, M., Wood, S. N., Zaffran, M., Nedellec, R. and Goude, Y. "
    "(2021). qgam: Bayesian nonparametric quantile regression modeling in R. Journal of "
    "Statistical Software 100(9), 1-31.",
    "Fitzenberger and Winker 2007": "Fitzenberger, B. and Winker, P. (2007). Improving the "
    f"computation of censored quantile regressions. {_CSDA} 52, 88-108.",
    "Friedman 2001": "Friedman, J. H. (2001). Greedy function approximation: a gradient boosting "
    "machine. Annals of Statistics 29, 1189-1232.",
    "Gutenbrunner and Jurečková 1992": "Gutenbrunner, C. and Jurečková, J. (1992). Regression rank "
    "scores and regression quantiles. Annals of Statistics 20, 305-330.",
    "Hall and Sheather 1988": "Hall, P. and Sheather, S. J. (1988). On the distribution of a "
    f"studentized quantile. {_JRSS} 50, 381-391.",
    "He et al. 2016": "He, Q., Kong, L., Wang, Y., Wang, S., Chan, T. A. and Holland, E. (2016). "
    "Regularized quantile regression under heterogeneous sparsity with application to quantitative "
    f"genetic traits. {_CSDA} 95, 222-239. doi:10.1016/j.csda.2015.10.007.",
    "Hendricks and Koenker 1992": "Hendricks, W. and Koenker, R. (1992). Hierarchical spline "
    f"models for conditional quantiles and the demand for electricity. {_JASA} 87, 58-68.",
    "Hoerl and Kennard 1970": "Hoerl, A. E. and Kennard, R. W. (1970). Ridge regression: biased "
    "estimation for nonorthogonal problems. Technometrics 12, 55-67.",
    "Holm 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6, 65-70.",
    "Jiang, Bondell and Wang 2014": "Jiang, L., Bondell, H. D. and Wang, H. J. (2014). "
    f"Interquantile shrinkage and variable selection in quantile regression. {_CSDA} 69, 208-219.",
    "Kato, Galvao and Montes-Rojas 2012": "Kato, K., Galvao, A. F. and Montes-Rojas, G. V. (2012). "
    "Asymptotics for panel quantile regression models with individual effects. Journal of "
    "Econometrics 170, 76-91.",
    "Koenker and Bassett 1978": "Koenker, R. and Bassett, G. (1978). Regression quantiles. "
    "Econometrica 46, 33-50.",
    "Koenker and Bassett 1982": "Koenker, R. and Bassett, G. (1982). Robust tests for "
    "heteroscedasticity based on regression quantiles. Econometrica 50, 43-61.",
    "Lazarus, Lewis, Stock and Watson 2018": "Lazarus, E., Lewis, D. J., Stock, J. H. and Watson, "
    f"M. W. (2018). HAR inference: recommendations for practice. {_JBES} 36, 541-559.",
    "Machado and Santos Silva 2005": "Machado, J. A. F. and Santos Silva, J. M. C. (2005). "
    f"Quantiles for counts. {_JASA} 100, 1226-1237.",
    "Marra and Wood 2012": "Marra, G. and Wood, S. N. (2012). Coverage properties of confidence "
    "intervals for generalized additive model components. Scandinavian Journal of Statistics 39, "
    "53-74.",
    "Meinshausen and Bühlmann 2010": "Meinshausen, N. and Bühlmann, P. (2010). Stability "
    f"selection. {_JRSS} 72, 417-473.",
    "Newey and Powell 1987": "Newey, W. K. and Powell, J. L. (1987). Asymmetric least squares "
    "estimation and testing. Econometrica 55, 819-847.",
    "Newey and West 1987": "Newey, W. K. and West, K. D. (1987). A simple, positive semi-definite, "
    "heteroskedasticity and autocorrelation consistent covariance matrix. Econometrica 55, "
    "703-708.",
    "Ouhourane, Oualkacha and Yang 2024": "Ouhourane, M., Oualkacha, K. and Yang, A. Y. (2024). "
    "Group penalized expectile regression. Statistical Methods & Applications.",
    "Peng and Huang 2008": "Peng, L. and Huang, Y. (2008). Survival analysis with quantile "
    f"regression models. {_JASA} 103, 637-649.",
    "Portnoy 2003": f"Portnoy, S. (2003). Censored regression quantiles. {_JASA} 98, 1001-1012.",
    "Portnoy and Koenker 1997": "Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the "
    "Laplacian tortoise: computability of squared-error versus absolute-error estimators. "
    "Statistical Science 12, 279-300.",
    "Powell 1986": "Powell, J. L. (1986). Censored regression quantiles. Journal of Econometrics "
    "32, 143-155.",
    "Powell 1991": "Powell, J. L. (1991). Estimation of monotonic regression models under quantile "
    "restrictions. In W. Barnett, J. Powell and G. Tauchen (eds.), Nonparametric and "
    "Semiparametric Methods in Econometrics and Statistics. Cambridge University Press.",
    "Romano, Patterson and Candès 2019": "Romano, Y., Patterson, E. and Candès, E. J. (2019). "
    "Conformalized quantile regression. Advances in Neural Information Processing Systems 32.",
    "Schall 1991": "Schall, R. (1991). Estimation in generalized linear models with random "
    "effects. Biometrika 78, 719-727.",
    "Skovgaard 1987": "Skovgaard, I. M. (1987). Saddlepoint expansions for conditional "
    "distributions. Journal of Applied Probability 24, 875-887.",
    "Tibshirani 1996": "Tibshirani, R. (1996). Regression shrinkage and selection via the lasso. "
    f"{_JRSS} 58, 267-288.",
    "Vovk 2015": "Vovk, V. (2015). Cross-conformal predictors. Annals of Mathematics and "
    "Artificial Intelligence 74, 9-28.",
    "Wood and Fasiolo 2017": "Wood, S. N. and Fasiolo, M. (2017). A generalized Fellner-Schall "
    "method for smoothing parameter optimization with application to Tweedie location, scale and "
    "shape models. Biometrics 73, 1071-1081.",
    "Zeng et al. 2024": "Zeng, H., Wan, C., Zhong, W. and Liu, T. (2024). Robust integrative "
    "analysis via quantile regression with homogeneity and sparsity. Journal of Statistical "
    "Planning and Inference. doi:10.1016/j.jspi.2024.106196.",
    "Zhang 2010": "Zhang, C.-H. (2010). Nearly unbiased variable selection under minimax concave "
    "penalty. Annals of Statistics 38, 894-942.",
    "Zou 2006": "Zou, H. (2006). The adaptive lasso and its oracle properties. "
    f"{_JASA} 101, 1418-1429.",
    "Zou and Hastie 2005": "Zou, H. and Hastie, T. (2005). Regularization and variable selection "
    f"via the elastic net. {_JRSS} 67, 301-320.",
}


def cited_in(text: str) -> list[str]:
    """The full references of what a text cites, as "Holm 1979" or as "Holm's (1979)"."""
    plain = re.sub(r"('s)? \((?=\d{4}\))", " ", text)
    return [reference for name, reference in REFERENCES.items() if name in plain]


def with_references(documented: Documented) -> Documented:
    """End a docstring with the full references of what it cites."""
    text = cleandoc(documented.__doc__ or "")
    if cited := cited_in(" ".join(text.split())):
        documented.__doc__ = f"{text}\n\nReferences\n----------\n" + "\n\n".join(cited)
    return documented
