"""Format 2, turned into the record of format 3, whose checks then serve both.

Every name here is one in a file. The format is frozen, and so is what this makes of it. Its tensors
are those of format 3.
"""

from typing import Any

from torchcure.storage.rules import with_added

# What format 3 added to each object, with the value that keeps an older fit as it was. An object is
# the record itself, one of its members, or a term of some kind.
_ADDED: dict[str, dict[str, Any]] = {
    "record": {"clock": None, "external": 0, "subjects": None},
    "spec": {"cure_by": None},
    "outcomes": {
        "rounds_censorings": False,
        "study_end": None,
        "subject": None,
        "sampling_weights": None,
    },
    "smooth": {"warp": None},
    "life_table": {"multiplier": 1.0},
}


def upgrade(record: Any) -> Any:
    """Whatever is malformed is passed on, for the checks to refuse."""
    if isinstance(record, dict) and isinstance(record.get("causes"), list):
        return record | {"causes": [_fit(own) for own in record["causes"]]}
    return _fit(record)


def _fit(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    new = {name: _filled(name, member) for name, member in _filled("record", record).items()}
    if isinstance(terms := new.get("terms"), list):
        new["terms"] = [_filled(str(x.get("kind")), x) if type(x) is dict else x for x in terms]
    return new


def _filled(name: str, fields: Any) -> Any:
    is_changed = name in _ADDED and isinstance(fields, dict)
    return with_added(name, fields, **_ADDED[name]) if is_changed else fields
