"""Draw the pictures in the manual: python docs/figure.py."""

from pathlib import Path

from cbireg import cbi, compare, datasets

HERE = Path(__file__).parent

cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).plot_diagnostics().savefig(HERE / "hbk.png", dpi=90)
stars = compare("log_light ~ log_temp", datasets.load("stars_cyg"), ["OLS", "M", "MM", "CBI"])
stars.plot_fit().savefig(HERE / "stars.png", dpi=100)
