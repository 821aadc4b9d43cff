"""From a formula and a frame to a `Design`.

patsy parses the formula and names the columns, but its evaluator is not used, because it turns a
missing value into False in ``x > 0`` and cannot be stored. `formula.formula_design` runs these
files in order:

``syntax``      splits the formula into terms, and accepts R's spellings
``expression``  evaluates each factor, an operation at a time, with the help of:
``names``           which looks up columns, the user's variables and built-in ``functions``
``operations``      which turns a node of the syntax tree into a Python function
``missing``         which decides in which rows the result of an operation is missing
``coding``      multiplies the factors out into model columns
``recipe``      keeps what it takes to build the same columns for new data

``variables`` finds the data's own columns behind the terms, for means and plots.

As in patsy, a *factor* here is any part of a term, such as ``np.log(x)`` or ``C(g)``, whether it is
numeric or categorical. Its *code* is its Python source text, which also serves as its name.
"""
