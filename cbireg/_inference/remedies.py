"""The changes to a model that a warning may suggest. Each can be made on the data at hand."""

import numpy as np

from cbireg._design.design import Design
from cbireg._formula.variables import variables_of
from cbireg._text import limit_text

_SPLINE_DF = 4


def transform_for(design: Design, response: str, *, upper: bool) -> str:
    """Name a transform that shortens a response's upper or lower tail, and is defined for it."""
    values = design.endog[:, design.endog_names.index(response)]
    if not upper:
        top = limit_text(values, values.max(), upper=True)
        return f"I({response}**2)" if values.min() >= 0 else f"np.sqrt({top} - {response})"
    function = "log" if values.min() > 0 else "sqrt" if values.min() == 0 else "arcsinh"
    return f"np.{function}({response})"


def curve_for(design: Design, column: int) -> str:
    """Advise a curve in one of the model's columns, with the forms that its values allow."""
    name, values = design.exog_names[column], design.exog[:, column]
    variables = variables_of(design, name) if design.formula else []
    if len(variables) != 1:
        return "Try a curve."
    others = [term for term in design.terms if variables[0] in variables_of(design, term)]
    if others != [name]:  # a curve in one of them could repeat another
        return f"Try another curve in {variables[0]}."
    forms = [f"np.log({name})"] if values.min() > 0 and name == variables[0] else []
    has_knots = (
        len(np.unique(values)) > 2 * _SPLINE_DF and values.min() < np.median(values) < values.max()
    )
    forms.append(f"bs({name}, df={_SPLINE_DF})" if has_knots else f"poly({name}, 2)")
    return f"Try a curve in place of {name}, such as {' or '.join(forms)}."
