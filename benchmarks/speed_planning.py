"""Planning and drawing 1,000 of a million cells, in units of one argsort of the map."""

import numpy as np
from harness import show, timed
from study_planning import DESIGNS, sharp_map

from occusk.planning import plan_survey


def main():
    probability = sharp_map(1_000_000, np.random.default_rng(0))
    unit = timed(lambda: np.argsort(probability), 5)[1]
    rows = []
    for name, options in DESIGNS.items():
        seconds = timed(lambda o=options: plan_survey(probability, 1000, **o).draw(0), 5)[1]
        rows.append({"design": name, "seconds": seconds, "argsorts": seconds / unit, "target": 10})
    show("A million cells", rows)


if __name__ == "__main__":
    main()
