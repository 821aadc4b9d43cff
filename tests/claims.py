"""Read what a fit prints, and check each claim against the data by naive computation."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd
from support import quietly

from cbireg import methods

NUMBER = r"[-+]?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
SHARE = r"(?:under |over )?[\d.]+%|none"
FAR = 4.685


def value(text):
    return float(text.replace(",", ""))


def slack(text):
    """Half a unit of the last digit printed."""
    digits, _, power = text.replace(",", "").partition("e")
    return 0.5000001 * 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))


def assert_quoted(text, truth):
    assert abs(value(text) - truth) <= slack(text) + 1e-9 * abs(truth), f"{text} for {truth}"


def assert_share(text, truth):
    if text == "none" or text.startswith(("under", "over")):
        assert {"n": truth == 0, "u": 0 < truth < 0.001, "o": 0.99 < truth < 1}[text[0]], text
    else:
        assert_quoted(text[:-1], 100 * truth)


def assert_lists(text, rows):
    """Check a list such as "1, 5-9 and 3 more" against the rows that it stands for."""
    listed, _, more = text.partition(" and ")
    named = []
    for piece in listed.split(", ") if text != "none" else []:
        first, _, last = piece.partition("-")
        named += range(int(first), int(last or first) + 1) if first.isdigit() else [piece]
    assert set(named) <= set(rows) and len(named) + value(more[:-5] or "0") == len(rows), text


def paragraphs(summary):
    return [row for row in csv.reader(io.StringIO(summary.as_csv())) if row]


class Claims:
    """Checks a fit to one response, of a frame whose rows are numbered. `seen` counts the kinds."""

    def __init__(self, method, formula, data, **options):
        self.method, self.formula, self.data, self.options = method, formula, data, options
        self.seen = Counter()
        with quietly():
            self.res = res = method(formula, data, **options)
            self.why = res.explain(data)
        self.used = data.loc[res.resid.index]
        self.scaled = res.sresid if res.scale else res.resid
        self.rejected = pd.Series(self.used.index.isin(res.outliers), self.used.index)
        self.observed = pd.Series(res.model.endog, self.used.index)

    def check(self):
        lines = paragraphs(self.res.summary())
        for line in lines:
            self.try_each(line[0], self.SUMMARY)
            if len(line) == 6 and line[0].isdigit() and hasattr(self.res, "clusters"):
                self.cluster(*line)
        for (line,) in (row for row in paragraphs(self.why._summary) if len(row) == 1):
            self.try_each(line.removeprefix("'"), self.EXPLANATION)
        return self.seen

    def try_each(self, line, patterns):
        for pattern, check in patterns.items():
            for found in re.finditer(pattern, line):
                try:
                    check(self, *found.groups())
                except AssertionError as error:
                    raise AssertionError(f"{line!r}: {error}") from error
                self.seen[check.__name__] += 1

    def refit(self, formula):
        with quietly():
            assert self.method(formula, self.data, **self.options).nobs == self.res.nobs

    # The summary.

    def outliers(self, count, total, rows):
        assert (value(count), value(total)) == (len(self.res.outliers), len(self.used))
        assert_lists(rows, self.res.outliers)

    def low_weights(self, count, rows):
        weights = self.res.weights[~self.rejected]
        low = weights.index[(weights > 0) & (weights < 0.25)]
        assert value(count) == len(low)
        assert_lists(rows, low)

    def lowest_weights(self, rows):
        pairs = re.findall(r"(\d+) \(([\d.]+)\)", rows)
        for (row, weight), least in zip(pairs, self.res.weights.nsmallest(3), strict=False):
            assert_quoted(weight, self.res.weights[int(row)])
            assert_quoted(weight, least)

    def cluster(self, number, size, rejected, medians, verdict, rows):
        scaled = self.scaled[self.res.clusters == int(number)]
        assert (value(size), value(rejected)) == (len(scaled), self.rejected[scaled.index].sum())
        sides = [side for side in (scaled[scaled < 0], scaled[scaled >= 0]) if len(side)]
        if self.res.scale:
            for text, side in zip(medians.lstrip("'").split(", "), sides, strict=True):
                assert_quoted(text, side.median())
            assert verdict != "too far from the fit" or scaled.abs().median() > 2.5
        self.seen["cluster" if len(sides) == 1 else "cluster on both sides"] += 1

    def least_squares(self, name, theirs, ours):
        options = {k: v for k, v in self.options.items() if k.endswith(("weights", "absorb"))}
        with quietly():
            assert_quoted(theirs, methods.ols(self.formula, self.data, **options).params[name])
        assert_quoted(ours, self.res.params[name])

    def averages(self, fitted, observed):
        weights = self.res.case_weights * self.res.prior_weights
        assert_quoted(fitted, np.average(self.res.fittedvalues, weights=weights))
        assert_quoted(observed, np.average(self.observed, weights=weights))

    # The warnings.

    def far_share(self, side, among=True):
        far = self.rejected & (self.scaled * (1 if side == "above" else -1) > FAR)
        weights = self.res.case_weights * among
        return (far * weights).sum() / weights.sum()

    def skew(self, ahead, side, behind, other, transform):
        assert_share(ahead, self.far_share(side))
        assert_share(behind, self.far_share(other))
        self.refit(f"{transform} ~ {self.formula.partition('~')[2]}")

    def end(self, name, limit, way, inside, side, elsewhere):
        names = self.res.model.exog_names
        column = self.res.model.exog[:, names.index(name)] if name in names else self.used[name]
        rows = column >= value(limit) if way == "up" else column <= value(limit)
        assert_share(inside, self.far_share(side, rows))
        assert_share(elsewhere, self.far_share(side, ~rows))

    def curve(self, term, forms):
        for form in forms.split(" or "):
            self.refit(f"{self.formula} - {term} + {form}")

    def other_response(self, transform):
        self.refit(f"{transform} ~ {self.formula.partition('~')[2]}")

    def many(self, count, total, rest):
        assert (value(count), value(total)) == (
            self.res.case_weights[self.rejected].sum(),
            self.res.nobs,
        )
        assert ("frequency weight" in rest) == ("freq_weights" in self.options)

    def emptied(self, count, factor, levels):
        lost = self.rejected.groupby(self.used[factor]).all()
        assert value(count) == lost.sum()
        assert_lists(levels, lost.index[lost])

    def exact(self, count, total):
        counts = self.res.case_weights ** ("freq_weights" in self.options)
        assert value(count) == counts[~self.rejected].sum()
        assert value(total) == self.res.nobs

    # The explanation.

    def group(self, number, size, place):
        self.members = self.why.groups.loc[int(number), "members"]
        scaled = self.scaled[self.members]
        assert value(size) == len(scaled) and self.rejected[self.members].all()
        span = rf"({NUMBER})σ?(?: to ({NUMBER})σ?)?"
        sides = {"above": scaled[scaled > 0], "below": -scaled[scaled < 0]}
        claims = re.findall(rf"([\d,]+) (above|below) \({span}\)", place)
        if one := re.search(rf"({NUMBER})σ? (above|below) the fit(?: \(median; {span}\))?", place):
            assert_quoted(one[1], sides[one[2]].median())
            claims = [(size, one[2], one[3] or one[1], one[4])]
        assert sum(value(count) for count, *_ in claims) == len(scaled)
        self.seen["group on both sides"] += len(claims) == 2
        for count, side, low, high in claims:
            assert value(count) == len(sides[side])
            assert_quoted(low, sides[side].min())
            assert_quoted(high or low, sides[side].max())

    def downweighted(self, count):
        self.members = self.why.downweighted.index
        assert value(count) == len(self.members)

    def rows(self, rows):
        assert_lists(rows, self.members)

    def row(self, row, name, observed, fitted):
        assert int(row) in self.members
        if name != self.res.model.endog_names:  # the variable under a log
            assert_quoted(observed, self.used.at[int(row), name])
            return assert_quoted(fitted, np.exp(self.res.fittedvalues[int(row)]))
        assert_quoted(observed, self.observed[int(row)])
        return assert_quoted(fitted, self.res.fittedvalues[int(row)])

    def column(self, name):
        """Return a column's values in the group, and in the other rows kept."""
        values = self.used.index.to_series() if name == "index" else self.used[name]
        return values[self.members], values[~self.rejected].drop(self.members, errors="ignore")

    def within(self, values, low, high):
        """Return the rows surely, and those possibly, between two rounded limits."""
        return [
            values.between(value(low) + side * slack(low), value(high) - side * slack(high))
            for side in (1, -1)
        ]

    def assert_between(self, text, surely, possibly):
        share = {"none": 0, "under 0.1%": 0.0005, "over 99%": 0.995}.get(text)
        share = value(text[:-1]) / 100 if share is None else share
        assert surely.mean() - 0.0051 <= share <= possibly.mean() + 0.0051, text

    def span(self, name, low, high, part, shared, least, most, beyond, way, edge):
        inside, others = self.column(name)
        self.assert_between(part or "100%", *self.within(inside, low, high))
        for limit in (low, high):
            assert (inside - value(limit)).abs().min() <= slack(limit)
        if shared:
            self.assert_between(shared, *self.within(others, low, high))
        elif least:
            assert_quoted(least, others.min())
            assert_quoted(most, others.max())
        else:
            limits = ("-1e300", edge) if way == "under" else (edge, "1e300")
            below, above = (others.dropna().between(*bounds) for bounds in self.widened(*limits))
            self.assert_between(beyond, below, above)

    def widened(self, low, high):
        room = slack(high if low == "-1e300" else low)
        return [(value(low) + side * room, value(high) - side * room) for side in (1, -1)]

    def levels(self, name, levels, part, shared):
        inside, others = self.column(name)
        wanted = [a or b for a, b in re.findall(r'(?:"(.*?)"|(.+?))(?:, | or |$)', levels)]
        if inside.dtype.kind in "iuf":
            inside, others = (
                sum(self.within(values, level, level)[1] for level in wanted) > 0
                for values in (inside, others)
            )
            self.assert_between(part or "100%", inside * 0, inside)
            return self.assert_between(shared, others * 0, others)
        assert_share(part or "100%", inside.astype(str).isin(wanted).mean())
        return assert_share(shared, others.astype(str).isin(wanted).mean())

    def bound(self, name, quoted, end, count, others):
        (inside, kept), column = self.column(name), self.used[name]
        extreme = column.max() if end == "greatest" else column.min()
        assert_quoted(quoted, extreme)
        assert value(count or "1") == (inside == extreme).sum()
        assert value(others.replace("none", "0")) == (kept == extreme).sum()

    def term(self, term):
        with quietly():
            wider = self.method(f"{self.formula} + {term}", self.data, **self.options)
        assert np.isin(self.members, wider.outliers).mean() < 0.5

    SUMMARY = {  # noqa: RUF012
        r"^Outliers \(([\d,]+) of ([\d,]+) rows.*?\): (.*)": outliers,
        r"^Kept with weight under 0.25 \(([\d,]+)\): (.*)": low_weights,
        r"^Lowest weights: (.*)": lowest_weights,
        rf"(?:Least squares gives|;) ([^;]+?) = ({NUMBER}), not ({NUMBER})(?=;)": least_squares,
        rf"fitted values average ({NUMBER}), but \S+ averages ({NUMBER}?)\.(?: |$)": averages,
        rf"skewed: ({SHARE}) of the (?:rows|sampling weight) (?:are|is) rejected far "
        rf"(\w+) the fit and ({SHARE}) far (\w+), .* such as (.*)\.$": skew,
        rf"end of (.+?): from ({NUMBER}) (up|down), ({SHARE}) of the [a-z ]+? rejected far (\w+) "
        rf"the fit, against ({SHARE})": end,
        r"Try a curve in place of (.+?), such as (.*)\.$": curve,
        r"shows, or (.*) as the response": other_response,
        r"([\d,]+) of ([\d,]+) rows are rejected, which (.*)": many,
        r"rejected in ([\d,]+) levels? of (\w+) \((.*?)\)": emptied,
        r"Exact fit: (\d+) of (\d+)": exact,
    }
    EXPLANATION = {  # noqa: RUF012
        r"^Group (\d+): ([\d,]+) rows?, (.*)": group,
        r"^Kept, but heavily downweighted: ([\d,]+)": downweighted,
        r"^Rows: (.*)": rows,
        rf"^Row (\d+): (.*) is ({NUMBER}), and the fit gives ({NUMBER})$": row,
        rf"^([\w.]+) ({NUMBER}) to ({NUMBER})(?: in ({SHARE}) of them)?, (?:shared by ({SHARE})|"
        rf"where the others run from ({NUMBER}) to ({NUMBER})|where ({SHARE}) of the others are "
        rf"(under|over) ({NUMBER}))": span,
        rf"^([\w.]+) = ((?:(?! more).)+?)(?: in ({SHARE}) of them)?, shared by ({SHARE})": levels,
        rf"^([\w.]+) = ({NUMBER}), its (\w+) value, in (?:([\d,]+) of these .*?|this row) and in "
        r"(\S+) of the others": bound,
        r"sound, add (.*): a refit": term,
    }
