"""Tells whether a checkpoint, which may be damaged, belongs to a problem."""

import math
from collections.abc import Mapping

import numpy as np

from .contents import Contents
from .description import Description, to_record
from .encoding import encode
from .format1 import FORMAT_1 as FORMAT_1
from .format1 import is_same_digest
from .identity import constraints_digest, fingerprint
from .records import ROWS, Record


def difference(contents: Contents, description: Description) -> str | None:
    """In what the file's problem differs, as words for a message; None if it is the same."""
    for name, value in description.identity.items():
        stored = contents.identity.get(name, value)
        if stored != value and not (contents.format == FORMAT_1 and is_same_digest(stored, value)):
            return f"the {name}"
    if contents.fingerprint not in (None, fingerprint(description.identity)):
        return "the interface, x0, the bounds or the constraints"
    # Where damage has taken the identity, the records must speak. The model is checked anyway.
    is_unknown = contents.fingerprint is None and contents.identity != description.identity
    if is_unknown and not all(_fits(record, description) for record in contents.records):
        return "the variables, the bounds or the constraints"
    return None


def in_present_terms(contents: Contents, description: Description) -> Mapping[str, str]:
    """The file's identity, with the digest that a huge matrix has now for that of format 1."""
    stored, present = contents.identity.get("constraints"), description.identity["constraints"]
    if contents.format != FORMAT_1 or stored is None or is_same_digest(stored, present):
        return contents.identity
    is_same = is_same_digest(stored, constraints_digest(description.functions[1:], math.inf))
    return {**contents.identity, "constraints": present} if is_same else contents.identity


def is_up_to_date(contents: Contents, description: Description) -> bool:
    """Whether the file's description is this one, down to the objective's norm and weights."""
    stored = contents.description
    return stored is not None and encode(to_record(stored)) == encode(to_record(description))


def _fits(record: Record, description: Description) -> bool:
    """Whether this problem could have asked for the record."""
    identity, variables, functions = description
    x, is_solver = record.point.real, identity["interface"] == "Solver"
    if x.shape != (variables.n,) or np.any((x < variables.lower) | (x > variables.upper)):
        return False
    if record.kind == ROWS:
        return is_solver and max(record.functions) <= sum(np.size(f.lower) for f in functions[1:])
    return all(i < len(functions) and functions[i].matrix is None for i in record.functions)
