"""The check of values: find wrong values in the user's own variables, before any fit is made.

One question is asked of each value in the tails of a variable: is it likelier to be wrong than
true? The odds are the product of two kinds of evidence.

``codes``      says how much a value looks like a code for "missing"
``tail``       measures the two ends of a column
``column``     gives the column's evidence, from how its tail thins out
``proposals``  picks the values that this evidence gives reason to doubt
``response``   gives the response's evidence, from a pilot fit to the other rows
``check``      puts them together, and decides which rows to leave out
``batches``    finds the rows that have a variable in another unit, which are too many for a tail
``unseen``     judges the values of new rows

The numbers are in `cbireg._core.constants`. These words have a fixed sense here:

code
    A value that stands for "missing", such as 999.
heap
    A value that many more rows have than its neighbours do.
stray
    Any other wrong value that lies far out, such as one with a shifted decimal point.
proposed
    A value is proposed if it might be a code or a stray. Only those are judged.
suspect
    A proposed value that was judged wrong. Its row is left out of the fit.
"""
