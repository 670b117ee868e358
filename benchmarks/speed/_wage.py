"""The wage models of the sorted effects paper, with designs built by patsy for the peers."""

import numpy as np
import patsy
import scipy.linalg

WIDE = "female*(ms + region + (educ + occ + ind)*(exp1 + exp2 + exp3 + exp4) + educ:occ + educ:ind)"
NARROW = "female*(ms + region + educ + occ + ind + exp1 + exp2 + exp3 + exp4)"
OPTIONS = {"treatment": "female", "weights": "weight", "population": "female == 1"}


def designs(frame, terms):
    """The design without its dependent columns, and its women's rows as if they were men."""
    text = frame.astype(dict.fromkeys(["ms", "region", "educ", "occ", "ind"], object))
    design = patsy.dmatrix(terms, text)
    women = text.query("female == 1").assign(female=0)
    (as_men,) = patsy.build_design_matrices([design.design_info], women)
    _, triangle, pivots = scipy.linalg.qr(design, mode="economic", pivoting=True)
    kept = np.sort(pivots[np.abs(triangle.diagonal()) > 1e-9 * abs(triangle[0, 0])])
    return np.ascontiguousarray(design[:, kept]), as_men[:, kept]
