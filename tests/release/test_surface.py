"""A program written against the latest release keeps working. Never edit a release's record."""

import json
from pathlib import Path

import surface

RECORD = Path(__file__).parent / "surface-a15393b.json"
#: Removed on purpose since that release. CHANGELOG.md has the upgrade step for each.
REMOVED_NAMES = {"bpst.Model.smears"}


def lost_names(then, now):
    lost = [name for name in then if name not in now]
    for name in then.keys() & now.keys():
        old, new = then[name] or {}, now[name] or {}
        for argument, (position, required) in old.items():
            if argument not in new or position not in (None, new[argument][0]):
                lost.append(f"{name}({argument})")
            elif new[argument][1] and not required:
                lost.append(f"{name}({argument}) is now required")
        lost += [f"{name}({a}) is new and required" for a in new.keys() - old.keys() if new[a][1]]
    return lost


def lost_flags(then, now):
    lost = [flag for flag in then if flag not in now]
    for flag in then.keys() & now.keys():
        (count, required, choices), (new_count, now_required, new_choices) = then[flag], now[flag]
        narrower = new_choices and not (choices and set(choices) <= set(new_choices))
        if count != new_count or now_required > required or narrower:
            lost.append(flag)
    commands = {flag.split()[0] for flag in then}
    return lost + [f for f in now.keys() - then.keys() if now[f][1] and f.split()[0] in commands]


def test_nothing_released_is_gone():
    released = json.loads(RECORD.read_text())
    assert set(lost_names(released["names"], surface.names())) == REMOVED_NAMES
    assert lost_flags(released["flags"], surface.flags()) == []
    now = surface.fields()
    for name, fields in released["fields"].items():  # a new one may only come last
        kept = [field for field in fields if f"{name}.{field}" not in REMOVED_NAMES]
        assert now[name][: len(kept)] == kept


def test_the_comparison_notices_each_kind_of_loss():
    then = {"f": {"a": [0, True], "b": [1, False]}}
    for now in (
        {},
        {"f": {"a": [0, True]}},
        {"f": {"b": [0, False], "a": [1, True]}},
        {"f": {"a": [0, True], "b": [None, False]}},
        {"f": {"a": [0, True], "b": [1, True]}},
        {"f": {**then["f"], "c": [2, True]}},
    ):
        assert lost_names(then, now)
    assert not lost_names(then, {"f": {**then["f"], "c": [None, False]}, "g": None})
    flag = {"fit --kind": [None, False, ["a", "b"]]}
    for now in ({}, {"fit --kind": [None, False, ["a"]]}, {"fit --kind": [2, False, None]}):
        assert lost_flags(flag, now)
