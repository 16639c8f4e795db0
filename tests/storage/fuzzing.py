"""Seeded damage to saved models: to their bytes, or to their records under a correct checksum."""

import warnings

import numpy as np

from occusk import load
from occusk._storage.archive import pack, unpack
from tests.storage.kinds import Binomial

_VALUES = [
    None,
    True,
    -1,
    0,
    10**6,
    10**12,
    10**30,
    1e308,
    "",
    "x",
    "a" * 1000,
    [],
    [10**9] * 3,
    {},
]


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])


def _with_other_bytes(content, rng):
    content, at = bytearray(content), rng.integers(len(content))
    if rng.random() < 0.3:
        return bytes(content[:at])
    for at in rng.integers(len(content), size=rng.choice([1, 3, 20])):
        content[at] ^= rng.integers(1, 256)
    return bytes(content)


def _with_other_records(path, rng):
    document, attachments = unpack(path, np.inf)
    arrays = [name for name in attachments.members if name.endswith(".npy")]
    if arrays and rng.random() < 0.15:
        content = attachments.members[name := rng.choice(arrays)]
        split = rng.choice([128, len(content)])
        attachments.members[name] = _with_other_bytes(content[:split], rng) + content[split:]
        return pack(document, attachments, {})
    # Long lists of numbers would otherwise take nearly all the changes.
    places = [(node, key) for node, key in _places(document) if isinstance(key, str) or key < 2]
    (node, key), (other, other_key) = (places[k] for k in rng.integers(len(places), size=2))
    if (choice := rng.random()) < 0.2:
        del node[key]
    elif choice < 0.4 and not isinstance(other[other_key], dict | list):
        node[key] = other[other_key]
    else:
        node[key] = _VALUES[rng.integers(len(_VALUES))]
    return pack(document, attachments, {})


def outcomes(paths, n, folder):
    """Yield what was damaged in each of n files, and what came of it. Other errors are raised."""
    for seed in range(n):
        rng, source = np.random.default_rng(seed), paths[seed % len(paths)]
        kind = "bytes" if rng.random() < 0.3 else "records"
        content = (
            _with_other_bytes(source.read_bytes(), rng)
            if kind == "bytes"
            else _with_other_records(source, rng)
        )
        (path := folder / "damaged.occusk").write_bytes(content)
        try:
            with warnings.catch_warnings(action="ignore"):
                load(path, custom=[Binomial])
        except ValueError as error:
            if (
                not str(error).startswith("Cannot load")
                or len(str(error)) > 700
                or "MemoryError" in str(error)
            ):
                raise
            yield kind, "refused"
        else:
            (mine, my_parts), (theirs, their_parts) = (
                unpack(each, np.inf) for each in (path, source)
            )
            is_same = mine == theirs and my_parts.members == their_parts.members
            yield kind, "unchanged" if is_same else "loaded"
