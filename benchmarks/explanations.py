"""How often explain() invents a cause, and how often it finds two planted ones.

    python benchmarks/explanations.py [REPS]

Exits 1 if a column that has nothing to do with the outliers is named in over 5% of data sets.

There are 50 data sets of each size, which have some columns of pure noise. To see whether
``explain`` invents a cause, a tenth of the rows are moved at random. To see whether it finds real
ones, one laboratory of ten and the top 6% of a numeric column are both moved by 12 sigma, and each
must get its own group.

    Rows   Columns of noise  Invents a cause  Finds both causes
    60     4                 0%               94%
    200    4                 0%               100%
    200    40                0%               100%
    2,000  12                0%               100%
"""

import re
import sys
import warnings

import numpy as np
import pandas as pd

from cbireg import FitWarning, cbi

MOST_INVENTED = 0.05
SIZES = [(60, 4), (200, 4), (200, 40), (2000, 12)]  # rows, columns of noise


def draw(rng: np.random.Generator, n: int, width: int) -> pd.DataFrame:
    """Return clean data with a lab, a humidity, and further numbers, counts and levels."""
    x = rng.normal(size=n)
    columns = {"x": x, "y": 1 + 2 * x + rng.normal(size=n)}
    columns |= {"lab": rng.permutation(np.resize(list("ABCDEFGHIJ"), n)), "humidity": rng.random(n)}
    for k in range(width):
        levels = rng.integers(2 + k, size=n)
        columns[f"noise{k}"] = (rng.exponential(size=n), levels, levels.astype(str))[k % 3]
    return pd.DataFrame(columns)


def invents(rng: np.random.Generator, data: pd.DataFrame) -> bool:
    """Move a tenth of the rows at random, and tell whether an unused column is named."""
    n = len(data)
    data = data.assign(y=data["y"] + (rng.random(n) < 0.1) * rng.choice([-12, 12, 40], n))
    return bool(re.search(r"- (noise|lab|humidity|index)", str(cbi("y ~ x", data).explain(data))))


def finds(data: pd.DataFrame) -> bool:
    """Move one lab and the top 6% of humidity alike, and tell whether each has its group."""
    causes = (data["lab"] == "C") | (data["humidity"] > data["humidity"].quantile(0.94))
    data = data.assign(y=data["y"] + 12 * causes)
    traits = cbi("y ~ x", data).explain(data).groups["traits"]
    return sorted(text.split()[0] for text in traits) == ["humidity", "lab"]


def main(reps: int) -> int:
    """Print a line per size, and return the number of missed targets."""
    warnings.simplefilter("ignore", FitWarning)
    print(" rows  noise  invents  finds both")
    missed = 0
    for n, width in SIZES:
        rng = np.random.default_rng([n, width])
        frames = (draw(rng, n, width) for _ in range(reps))
        invented, found = np.mean([(invents(rng, data), finds(data)) for data in frames], axis=0)
        missed += invented > MOST_INVENTED
        print(f"{n:5}{width:7}{invented:9.1%}{found:12.1%}", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(bool(main(int(sys.argv[1]) if sys.argv[1:] else 50)))
