"""Short labels that tell configurations apart by the settings in which they differ."""

from collections import Counter

#: A configuration's values as text, by dotted key. A key whose value is null is left out.
Settings = dict[str, str]

_TARGET = "._target_"
_SHORT_LABEL = 3  # keys


def differing_keys(configs: list[Settings]) -> list[str]:
    """Return the keys whose value is not the same in all configs, with class names first."""
    keys = dict.fromkeys(key for config in configs for key in config)
    differing = [key for key in keys if _count_distinct(configs, [key]) > 1]
    return sorted(differing, key=lambda key: not key.endswith(_TARGET))


def labels(configs: list[Settings]) -> list[str]:
    """Return a label such as `optimizer=Adam batch_size=8` for each config, no two alike.

    A key that only changes together with earlier keys is not needed to tell the configs apart. It
    is left out if it is an argument of a class that the label names. Other such keys are shown
    while the label stays short, and are otherwise counted, as in `(+4 more)`.
    """
    differing = differing_keys(configs)
    sections = tuple(key.removesuffix("_target_") for key in differing if key.endswith(_TARGET))
    needed: list[str] = []
    implied: list[str] = []
    for key in differing:
        if _count_distinct(configs, [*needed, key]) > _count_distinct(configs, needed):
            needed.append(key)
        elif key.endswith(_TARGET) or not key.startswith(sections):
            implied.append(key)
    if len(needed) + len(implied) <= _SHORT_LABEL:
        needed, implied = needed + implied, []

    if len(needed) > _SHORT_LABEL:
        # In an ablation each config changes a few keys of one baseline, so only those are named.
        shown = [[k for k in needed if not _is_majority(c, k, configs)] for c in configs]
    else:
        # Keys that a config lacks are named, as null, only if its label would otherwise be empty.
        shown = [[k for k in needed if k in c] or needed for c in configs]
    suffix = f" (+{len(implied)} more)" if implied else ""
    empty = "baseline" if needed else ""
    return [
        (" ".join(_assignment(config, key, configs) for key in keys) or empty) + suffix
        for config, keys in zip(configs, shown, strict=True)
    ]


def _count_distinct(configs: list[Settings], keys: list[str]) -> int:
    return len({tuple(config.get(key) for key in keys) for config in configs})


def _is_majority(config: Settings, key: str, configs: list[Settings]) -> bool:
    return 2 * Counter(other.get(key) for other in configs)[config.get(key)] > len(configs)


def _assignment(config: Settings, key: str, configs: list[Settings]) -> str:
    """Return `key=value`. A class loses its module, unless another config's has the same name."""
    value = config.get(key, "null")
    if not key.endswith(_TARGET):
        return f"{key}={value}"
    name = value.rpartition(".")[2]
    namesakes = {other[key] for other in configs if other.get(key, "").endswith(f".{name}")}
    return f"{key.removesuffix(_TARGET)}={value if len(namesakes) > 1 else name}"
