"""Monte Carlo studies, to find the estimator that suits a design."""

from cbireg.simulate._generators import Sample, cmr_regime, hbk_design, leverage, vertical
from cbireg.simulate._results import Study
from cbireg.simulate._study import study

__all__ = ["Sample", "Study", "cmr_regime", "hbk_design", "leverage", "study", "vertical"]
