"""The robust start: a first fit that outliers cannot carry away, and the rows that it trusts.

The default CBI clusters the rows around this fit, and LTS and MM search from it too. It is
steps 1 to 3 of the manual's page on the method, and `start.robust_start` runs them in this order:

``separation``  finds groups of rows that stand apart from the rest
``candidates``  fits the rows with and without those groups, and gives each fit a cost
``groups``      proposes the groups to test
``evidence``    tests each of those that the best fit keeps

``moves`` approximates how far a fit would move without a group, and ``exact`` recognizes data in
which most rows lie exactly on a plane. Every threshold is in `cbireg._core.constants`. These words
have a fixed sense here:

separated group
    Rows that lie beyond a wide gap in some projection of the regressors and the response.
pool
    A set of rows to which candidates are fitted: all rows, or all but some separated groups.
core
    The smallest pool. It lacks as many separated groups as can go while about half the rows stay.
trusted
    A row is trusted if the start gives it weight, and it is in no group that failed its test.
barred
    A row is barred if the start left it out on a lowered threshold, as for a tight group.
    CBI's activation step offers the other rejected rows back to the fit, but never these.
runner-up
    A different fit that lost only narrowly. CBI may report it as a rival.
"""
