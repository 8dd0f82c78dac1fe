"""Golden-ratio proximal ADMM for `min g(x) + f(w)` subject to `Ax + Bw = b`.

The methods are those of Soe and Vetrivel, "The Golden Ratio Proximal ADMM with Norm Independent
Step-Sizes for Separable Convex Optimization". Nothing in this package knows about images.
"""

from tvrestore.optim.functions import Box, Function, GroupNorm, L1Norm, SquaredDistance, Zero
from tvrestore.optim.iteration import State
from tvrestore.optim.ledger import Solution, Status
from tvrestore.optim.problem import Problem
from tvrestore.optim.rules import PADMM, Decreasing, Extended, Fixed, NonDecreasing, Relaxed, Rule
from tvrestore.optim.solver import solve

__all__ = [
    "PADMM",
    "Box",
    "Decreasing",
    "Extended",
    "Fixed",
    "Function",
    "GroupNorm",
    "L1Norm",
    "NonDecreasing",
    "Problem",
    "Relaxed",
    "Rule",
    "Solution",
    "SquaredDistance",
    "State",
    "Status",
    "Zero",
    "solve",
]
