"""The surveys of `fetch_survey`: where each file is, how to read it, and its credit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

#: Each is a GitHub repository and a commit. The files are in its folder `data`.
_AHM_BOOK = "mikemeredith/AHMbook/bfece3fe0d41192798a3552234a18e75537dce82"
_SP_OCCUPANCY = "biodiverse/spOccupancy/d2942b91e33d9bb073a8aa8ca86db22f4fbf729e"
_UNMARKED = "cran/unmarked/a63cbd2713fb0255fb9e05f297c607f104f4c1b6"

_WARBLER_CODES = "AMRE BAWW BHVI BLBW BLPW BTBW BTNW CAWA MAWA NAWA OVEN REVI"
_BY_SPECIES = ["site", "visit", "species"]
_HUBBARD_BROOK = (
    "Rodenhouse, N. and Sillett, S. (2019). Valleywide Bird Survey, Hubbard Brook Experimental "
    "Forest. Environmental Data Initiative. doi:10.6073/pasta/faca2b2cf2db9d415c39b695cc7fc217"
)
_ELEVATION = "scale(elev) + I(scale(elev)^2)"
_DAY = "scale(day) + I(scale(day)^2)"


class Entry(NamedTuple):
    """One survey of the catalogue."""

    description: str
    #: The numbers of species, sites and seasons, and of visits in a season.
    size: tuple[int, int, int, int]
    repository: str
    file: str
    sha256: str
    citation: str
    occupancy: str
    detection: str
    #: The arguments with which `read_survey` reads the file.
    reading: Mapping[str, Any] = {}
    #: New names for covariates. A covariate whose new name is None is left out.
    names: Mapping[str, str | None] = {}
    #: The names of the species, where the file has none.
    species: tuple[str, ...] = ()

    @property
    def license(self) -> str:
        package = self.repository.split("/")[1]
        return (
            f"GPL-3.0-or-later, as stated by the R package {package}, which holds the file. Those "
            "who collected the data may have terms of their own."
        )


SURVEYS = {
    "swiss_birds": Entry(
        "Breeding birds of Switzerland in squares of 1 km, 2014",
        (158, 267, 1, 3),
        _AHM_BOOK,
        "MHB2014.rda",
        "8c9cc271e1e832aaae015fa9015a4734709befb930fca94102b0efce6bc66361",
        "Swiss Ornithological Institute. In Kéry, M. and Royle, J. A. (2016). Applied "
        "Hierarchical Modeling in Ecology, volume 1.",
        f"{_ELEVATION} + scale(forest)",
        f"{_DAY} + scale(duration)",
        {
            "detections": "counts",
            "axes": _BY_SPECIES,
            "covariates": "sites",
            "visit_covariates": ["date", "dur"],
        },
        {"siteID": None, "nsurvey": None, "coordx": "east", "coordy": "north"}
        | {"rlength": "route_length", "obs14": "observer", "date": "day", "dur": "duration"},
    ),
    "swiss_atlas": Entry(
        "Songbirds of the Swiss breeding bird atlas in squares of 1 ha, 2013 to 2016",
        (78, 2318, 1, 3),
        _AHM_BOOK,
        "SwissAtlasHa.rda",
        "acc0d49caf708d873dc90304b581bbdca84dd17da2ef64b9658feb3cbf7b9cf5",
        "Swiss Ornithological Institute. Knaus, P. et al. (2018). Swiss Breeding Bird Atlas "
        "2013–2016.",
        f"{_ELEVATION} + scale(forest) + scale(slope) + scale(northness)",
        _DAY,
        {
            "detections": "counts",
            "axes": _BY_SPECIES,
            "covariates": "sitecovs",
            "visit_covariates": ["dates"],
        },
        {"x": "east", "y": "north", "north": "northness", "elevation": "elev"}
        | {"nsurveys": None, "dates": "day"},
    ),
    "hubbard_brook": Entry(
        "Songbirds at points in Hubbard Brook Experimental Forest, New Hampshire, 2015",
        (12, 373, 1, 3),
        _SP_OCCUPANCY,
        "hbef2015.rda",
        "61de0f8bb808cc772880726835490ae85b7893b19bbceadfdade896471e3659e",
        _HUBBARD_BROOK,
        _ELEVATION,
        f"{_DAY} + scale(time_of_day)",
        names={"Elevation": "elev", "tod": "time_of_day"},
    ),
    "hubbard_brook_years": Entry(
        "Songbirds at points in Hubbard Brook Experimental Forest, New Hampshire, 2010 to 2018",
        (12, 373, 9, 3),
        _SP_OCCUPANCY,
        "hbefTrends.rda",
        "a307fa13e5c6657416391f0de3c436342f70bd7ae2d2c5bb0430bd77bca69f32",
        _HUBBARD_BROOK,
        _ELEVATION,
        f"{_DAY} + scale(time_of_day)",
        names={"site.effect": None, "years": None, "tod": "time_of_day"},
    ),
    "bartlett_forest": Entry(
        "Songbirds in Bartlett Experimental Forest, New Hampshire, 2015, in a removal design",
        (12, 80, 1, 3),
        _SP_OCCUPANCY,
        "neon2015.rda",
        "0647bc40c208a714c0c8296d6d5ce747b8e2d5d7817adbad6bdf3a89f311319b",
        "National Ecological Observatory Network (2021). Breeding landbird point counts "
        "(DP1.10003.001). doi:10.48443/s730-dy13",
        _ELEVATION,
        "scale(day) + scale(time_of_day)",
        names={"Elevation": "elev", "tod": "time_of_day"},
        species=tuple(_WARBLER_CODES.split()),
    ),
    "crossbill": Entry(
        "Red crossbills in Switzerland in squares of 1 km, 1999 to 2007",
        (1, 267, 9, 3),
        _UNMARKED,
        "crossbill.rda",
        "71030952382d362db5556fba01390c5d2f5354df091f87158e319a04c2022bd2",
        "Swiss Ornithological Institute. Schmid, H., Zbinden, N. and Keller, V. (2004). "
        "Überwachung der Bestandsentwicklung häufiger Brutvögel in der Schweiz.",
        f"{_ELEVATION} + scale(forest)",
        _DAY,
        names={"ele": "elev", "surveys": None, "date": "day"},
        species=("Red Crossbill",),
    ),
    "mesocarnivores": Entry(
        "Bobcats, coyotes and red foxes at cameras in the eastern United States",
        (3, 1437, 1, 3),
        _UNMARKED,
        "MesoCarnivores.rda",
        "ce81709bfe0c6a0f86b45b99bfac7a584a1e6494ab491b41d25a413b8d47a87b",
        "Rota, C. T. et al. (2016). A multispecies occupancy model for two or more interacting "
        "species. Methods in Ecology and Evolution 7: 1164–1173.",
        "scale(disturbance) + scale(housing) + scale(people) + scale(latitude) + scale(longitude)",
        "trail",
        {"detections": ["bobcat", "coyote", "redfox"], "covariates": "sitecovs"},
        {"Dist_5km": "disturbance", "HDens_5km": "housing", "People_site": "people"}
        | {"Latitude": "latitude", "Longitude": "longitude", "Trail": "trail"},
    ),
}
