"""Draw the picture in the README: python docs/figure.py."""

from pathlib import Path

from cbireg import cbi, datasets

figure = cbi("y ~ x1 + x2 + x3", datasets.load("hbk")).plot_diagnostics()
figure.savefig(Path(__file__).with_name("hbk.png"), dpi=90)
