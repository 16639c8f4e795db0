"""How a fitted model depends on its covariates."""

from occusk.inspection._contributions import contributions, design_matrix
from occusk.inspection._effect import effect
from occusk.inspection._extrapolation import extrapolation
from occusk.inspection._importance import permutation_importance

__all__ = ["contributions", "design_matrix", "effect", "extrapolation", "permutation_importance"]
