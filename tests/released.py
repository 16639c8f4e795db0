"""The public interface and a few results, as plain data.

At each release, record them for test_released.py: python -m tests.released > tests/data/NAME.json
"""

import inspect
import json
import warnings

import numpy as np

import occusk
from occusk._cli import main

QUICK = {"n_draws": 8, "n_warmup": 4, "n_chains": 1, "random_state": 0}


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def _is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("occusk")


def signatures():
    """Return the arguments of every public callable, and None for any other public name."""
    found = {}
    for module in occusk, *(getattr(occusk, name) for name in occusk._MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_warning = isinstance(value, type) and issubclass(value, Warning)
            found[path] = _arguments(value) if callable(value) and not is_warning else None
            for member, held in inspect.getmembers(value) if isinstance(value, type) else ():
                if member.startswith("_"):
                    continue
                if inspect.isfunction(held) and _is_ours(held):
                    found[f"{path}.{member}"] = _arguments(held)
                elif _is_ours(getattr(held, "fget", getattr(held, "func", None))):
                    found[f"{path}.{member}"] = None
    return found


def flags():
    return {
        name: {
            flag: bool(getattr(p, "is_flag", False))
            for p in command.params
            for flag in p.opts + p.secondary_opts
        }
        for name, command in main.commands.items()
    }


def fits():
    """Return each estimator's fitted attributes and terms, and the results of those not sampled."""
    X, y = occusk.datasets.make_spatial_survey((12, 12), field_sd=0, surveyed=1, random_state=0)
    X = X.assign(soil=["clay", "peat", "sand"] * 48, wet=X["x"] < 5, **{"dist km": X["y"] % 5})
    formulas = {"occupancy": "elev * wet + soil + scale(`dist km`)", "detection": "wind"}
    found = {}
    for name in occusk.__all__:
        if name == "BoostedOccupancy":  # It has no coefficients, and its trees are LightGBM's.
            continue
        model = getattr(occusk, name)()
        wanted = formulas | (QUICK if "n_chains" in model.get_params() else {})
        wanted |= {
            "ConstantOccupancy": {"occupancy": "1", "detection": "1"},
            "PenalizedOccupancyCV": {"alphas": (0.02, 0.1, 0.2, 0.33, 1, 2)},
            "OccupancyGAM": {"occupancy": "s(elev, k=6, lam=2) + re(soil, lam=1)"},
        }.get(name, {})
        model.set_params(**{key: wanted[key] for key in wanted.keys() & model.get_params()})
        with warnings.catch_warnings(action="ignore"):
            model.fit(X, np.dstack([y, y]) if name == "CommunityOccupancy" else y)
        found[name] = {
            "attributes": sorted(a for a in vars(model) if a.endswith("_") and a[0] != "_"),
            "terms": [" ".join(term) for term in model.params_.index],
            "columns": list(model.summary().columns),
        }
        if not hasattr(model, "draws_"):
            table = model.predict_interval(X[:3]).iloc[:, :2].fillna(-1)
            found[name]["values"] = [model.log_likelihood_, *table.to_numpy().ravel()]
    return found


def tools():
    X, y = occusk.datasets.make_survey(150, random_state=0)
    model = occusk.OccupancyMLE("elev", "wind").fit(X, y)
    options = {"n_resamples": 50, "random_state": 0}
    inference, psi = occusk.inference, model.predict(X)
    results = {
        "bootstrap": inference.bootstrap(model, X, y, **options).interval(),
        "profile": inference.profile_interval(model, X, y),
        "occupied": inference.occupied_sites(model, X, y)["estimate"],
        "fit": inference.goodness_of_fit(model, X, y, **options).c_hat,
        "subsets": occusk.comparison.all_subsets(model, X, y)["aicc"],
        "variational": occusk.VariationalOccupancy("elev", "wind").fit(X, y).params_,
        "plan": occusk.planning.plan_survey(psi, 30).draw(0).sites,
    }
    return {name: np.ravel(values).tolist() for name, values in results.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part() for part in (signatures, flags, fits, tools)}
    lines = [
        f'"{name}": {{\n'
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items())
        for name, part in parts.items()
    ]
    print("{\n" + "\n},\n".join(lines) + "\n}\n}")
