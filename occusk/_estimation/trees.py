"""The arguments of one process's trees, with their defaults, as LightGBM's parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from occusk._arguments import check_count, positive_number, proportion, whole_number

#: The most that one tree may change a predictor, before the learning rate.
_LARGEST_LEAF = 3.0
#: Random thresholds give smoother functions, but need more trees. Above this many rows, the best
#: thresholds are known well enough to use.
_MOST_FOR_RANDOM_SPLITS = 50_000
_FIXED = {"objective": "none", "metric": "none", "verbosity": -1}
_REPEATABLE = {"deterministic": True, "force_col_wise": True}


def lightgbm_parameters(given: Mapping[str, Any], n_sites: int, n_rows: float) -> dict[str, Any]:
    """Check and translate arguments named as in `BoostedOccupancy`.

    `n_rows` is the number of sites, visits or changes of season that inform the process.
    """
    check_count("max_leaf_nodes", given["max_leaf_nodes"], 2, auto=True)
    check_count("min_samples_leaf", given["min_samples_leaf"], auto=True)
    usual = {
        "learning_rate": float(np.clip(0.1 * (n_sites / 1000) ** 0.25, 0.1, 0.3)),
        "max_leaf_nodes": int(np.clip(np.round(n_rows ** (1 / 3) / 2.5), 3, 31)),
        "min_samples_leaf": int(np.clip(1.5 * n_rows**0.25, 5, 20)),
    }
    own = dict(given) | {name: value for name, value in usual.items() if given[name] == "auto"}
    depth = -1 if own["max_depth"] is None else whole_number("max_depth", own["max_depth"], 1)
    chosen = {
        "learning_rate": positive_number("learning_rate, if not 'auto',", own["learning_rate"]),
        "num_leaves": own["max_leaf_nodes"],
        "max_depth": depth,
        "min_data_in_leaf": own["min_samples_leaf"],
        "min_data_per_group": own["min_samples_leaf"],
        "lambda_l2": positive_number("l2_regularization", own["l2_regularization"], zero=True),
        "feature_fraction_bynode": proportion("max_features", own["max_features"], zero=False),
        "max_delta_step": _LARGEST_LEAF,
        "extra_trees": n_rows <= _MOST_FOR_RANDOM_SPLITS,
    }
    return chosen | _FIXED | _REPEATABLE
