"""The verdict on each cluster, in plain words and in the dissertation's table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cbireg._clusters.clustering import Clustering
from cbireg._core.psi import BISQUARE_TUNING
from cbireg._core.types import Array, Mask, Rows
from cbireg._fit.fit import Fit
from cbireg._summary.causes import where_apart
from cbireg._summary.rows import row_names
from cbireg._tables import Table
from cbireg._text import figure, number, row_list

# These are the reasons why a cluster may have got no trial.
CONTRADICTED, LEFT_OUT = "contradicted by the other rows", "left out of this rival"
# This many clusters of each kind get a line of their own, and the rest share one.
_MOST_REFUSED, _MOST_ACTIVATED = 6, 3
# A refused cluster within this many sigma of the final fit was far only from an earlier fit.
_NEAR = 2.5
# A list of rows has at most this many characters, in the brief table and in the full one.
_BRIEF_WIDTH, _FULL_WIDTH = 17, 28


@dataclass(frozen=True)
class Verdicts:
    """What became of each cluster, by label; 0 is the main one."""

    fit: Fit
    labels: Rows
    dffits2: Array
    candidate: Mask
    activated: Mask
    joint_dffits2: float
    delta: float
    clustered: int  # the number of rows; of large data, a subset
    barred: dict[int, str]  # why some clusters got no trial

    @cached_property
    def resid(self) -> Array:
        """Each cluster's median residual, in sigma."""
        return self._medians(self.fit.scaled_residuals())

    @cached_property
    def distance(self) -> Array:
        """Each cluster's median distance from the fit on either side, in sigma."""
        return self._medians(np.abs(self.fit.scaled_residuals()))

    @cached_property
    def _is_suspect(self) -> Mask:
        """Whether each cluster is the rows of a suspect value."""
        return np.bincount(self.labels, self.fit.design.suspect_rows, len(self.activated)) > 0

    def _medians(self, values: Array) -> Array:
        medians = pd.Series(values).groupby(self.labels).median()
        return medians.reindex(range(len(self.activated))).to_numpy()

    def _place(self, cluster: int) -> str:
        """Give a cluster's median residual for each side of the fit on which it has rows."""
        resid = self.fit.scaled_residuals()[self.labels == cluster]
        if len(self.fit.params) > 1:  # a distance has no side
            return _signed(self.resid[cluster]).removeprefix("+")
        sides = (resid[resid < 0], resid[resid >= 0])
        return ", ".join(_signed(float(np.median(side))) for side in sides if len(side))

    def reason(self, cluster: int) -> str:
        """Say why a cluster was refused, or nothing if it was not."""
        if self.activated[cluster]:
            return ""
        if not (self.fit.has_scale or self._is_suspect[cluster]):
            return "off the exact fit"
        if cluster in self.barred:
            return self.barred[cluster]
        if self.dffits2[cluster] > self.delta:
            return f"pulls the fit: DFFITS² {figure(self.dffits2[cluster], 2)}"
        if not self.candidate[cluster]:
            return (
                "too far from the fit" if self.distance[cluster] > _NEAR else "too far in its trial"
            )
        if self.distance[cluster] > BISQUARE_TUNING:
            return "too far from the final fit"
        return "conflicts with others"

    def brief(self) -> list[Table | str]:
        """Return the refused clusters, the largest first, and then the rest in a few lines."""
        each, sizes = np.arange(len(self.activated)), np.bincount(self.labels)
        refused = [c for c in np.lexsort((-self.distance, -sizes)) if not self.activated[c]]
        if not refused:
            return []
        refused = [cluster for cluster in refused if not self._is_suspect[cluster]]
        shown = refused if len(refused) <= _MOST_REFUSED else refused[: _MOST_REFUSED - 1]
        lines = [(str(cluster), each == cluster, self.reason(cluster)) for cluster in shown]
        if rest := refused[len(shown) :]:
            reasons = {self.reason(cluster) for cluster in rest}
            reason = reasons.pop() if len(reasons) == 1 else "several reasons"
            lines.append((f"{len(rest):,} more", np.isin(each, rest), reason))
        if len(suspect := np.flatnonzero(self._is_suspect)):
            name = str(suspect[0]) if len(suspect) == 1 else "several"
            lines.append((name, self._is_suspect, "suspect value"))
        active = np.flatnonzero(self.activated)[1:]
        if len(active) <= _MOST_ACTIVATED:
            lines += [(str(cluster), each == cluster, "activated") for cluster in active]
        else:
            lines.append((f"{len(active):,} more", np.isin(each, active), "activated"))
        lines.append(("main", each == 0, ""))
        rows = []
        for name, chosen, verdict in lines:
            alone = chosen.sum() == 1 and not chosen[0]
            resid = self._place(int(chosen.argmax())) if alone else ""
            members = self._rows(chosen, _BRIEF_WIDTH)
            if self.activated[chosen].all() and members.endswith(" more"):
                members = ""  # the first few of the rows kept tell nothing
            rows.append([name, *self._counts(chosen), resid, verdict, members])
        unit = "sigmas" if self.fit.has_scale else "resid"
        heading = ["Cluster", "size", "rejected", unit, "verdict", "rows"]
        place = "residual on each side of" if len(self.fit.params) == 1 else "distance from"
        note = (
            "A cluster is a set of rows that pull the fit alike, and an activated one is part of "
            f"the fit. The column {unit} has a cluster's median {place} the fit"
            + (", in units of the scale." if self.fit.has_scale else ".")
        )
        notes = [*self._contradicted_note(), note, *self._subset_note()]
        return [Table(heading, rows, "lrrrll"), *notes]

    def _contradicted_note(self) -> list[str]:
        """Say where the rows lie that were left out as a group, since some may be near the fit."""
        clusters = [cluster for cluster, reason in self.barred.items() if reason == CONTRADICTED]
        rows = np.isin(self.labels, clusters) & self.fit.rejected
        if not rows.any():
            return []
        sizes = np.bincount(self.labels[rows])
        largest = [c for c in np.argsort(-sizes, kind="stable")[:_MOST_ACTIVATED] if sizes[c]]
        places = [where_apart(self.fit, rows)]
        if not places[0] and len(largest) > 1:
            places = [where_apart(self.fit, rows & (self.labels == c)) for c in largest]
        where = ", ".join(filter(None, places)) or "a combination of the regressors"
        return [
            "Contradicted rows would pull the fit where the others do not follow. They lie apart "
            f"in {where}."
        ]

    def full(self, initial: Clustering | None) -> list[Table | str]:
        """Return the table of every cluster, as the dissertation lays it out."""
        each = np.arange(len(self.activated))
        sampled = self.clustered < self._usable_count(self.fit.design.counts)

        def line(name: str, chosen: Mask, dffits2: str) -> list[str]:
            active = self.activated[chosen]
            verdict = (
                "" if chosen[0] else "yes" if active.all() else "some" if active.any() else "no"
            )
            return [name, *self._counts(chosen), dffits2, verdict, self._rows(chosen, _FULL_WIDTH)]

        rows = []
        if initial is not None and not sampled:  # its size would be that of the subset
            main = initial.main
            rows.append(["initial main", f"{len(main):,}", "", "", "", row_list(main, _FULL_WIDTH)])
        rows.append(line("main", each == 0, ""))
        rows += [line(str(c), each == c, number(self.dffits2[c])) for c in each[1:]]
        if not np.isnan(self.joint_dffits2):
            rows.append(line("jointly (J)", self.candidate, number(self.joint_dffits2)))
        heading = ["Cluster", "size", "rejected", "DFFITS²", "activated", "rows"]
        sections: list[Table | str] = [Table(heading, rows, "lrrrll")]
        untried = np.isin(each, list(self.barred)) & ~self.activated
        sections += [f"Cluster {c} got no trial fit: {self.reason(c)}." for c in each[untried]]
        if (~self.activated & ~untried & (self.dffits2 == 0)).any():
            sections.append(
                "A cluster with DFFITS² 0 that is not activated lies too far off to get any weight."
            )
        return sections + self._subset_note(" Only h and DFFITS² are of the subset.")

    def _subset_note(self, more: str = "") -> list[Table | str]:
        if self.clustered == self._usable_count(1):
            return []
        other = "other row without a suspect value" if self.fit.design.suspects else "other row"
        return [
            f"A subset of {self.clustered:,} rows was clustered; each {other} joined the nearest "
            f"cluster. The sizes and the final fit are of all rows.{more}"
        ]

    def _usable_count(self, counts: Array | float) -> int:
        """Return the number of rows without a suspect value, or of the observations in them."""
        return round(np.sum(~self.fit.design.suspect_rows * counts))

    def _counts(self, chosen: Mask) -> list[str]:
        rows = chosen[self.labels]
        return [f"{np.count_nonzero(some):,}" for some in (rows, rows & self.fit.rejected)]

    def _rows(self, chosen: Mask, width: int) -> str:
        return row_list(row_names(self.fit.design, chosen[self.labels]), width)


def _signed(value: float) -> str:
    return f"{value + 0.0:+.1f}" if abs(value) < 1e5 else f"{value:+.1e}"
