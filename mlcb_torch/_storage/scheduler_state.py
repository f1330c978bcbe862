"""A scheduler's state, and how those of earlier releases become one.

Format 2 keeps the experts by index, so that one that has left takes no room, and has the default
rule's curves in the score's own unit. Earlier states have no `format`.
"""

import math
from collections.abc import Mapping
from typing import Any

FORMAT = 2
_DOUBLINGS = 24


def migrated(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """`state` in the present format. It is not changed."""
    if "format" in state:
        return state
    ledger, rule = state["ledger"], dict(state["rule"])
    memory = _memory(rule, ledger["updates"]) if "_young" in rule else None
    records = map(_record, ledger["records"], ledger["updates"])
    return {"watched": [], "sizes": {}, **state} | {
        "format": FORMAT,
        "ledger": {
            "bound": ledger["bound"],
            "founders": ledger["founders"],
            "admitted": len(ledger["records"]),
            "records": dict(enumerate(records)),
            "regrets": dict(enumerate(ledger["regrets"])),
            "updates": dict(enumerate(ledger["updates"])),
            "active": [index for index, is_active in enumerate(ledger["active"]) if is_active],
        },
        "lead": {"leader": state["advisor"]},
        "favoured": {},
        "memory": memory,
    }


def _memory(rule: Mapping[str, Any], updates: list[int]) -> dict[str, Any]:
    """Drift mode's part."""
    saved = {key: each["value"] for key, each in rule.items()}
    young = {index: count for index, count in enumerate(saved["_young_updates"]) if count}
    return {
        "young": {index: _record(saved["_young"][index], count) for index, count in young.items()},
        "young_updates": young,
        "dropped": {
            index: total - updates[index] for index, total in enumerate(saved["_all_updates"])
        },
        "stale": [index for index, is_stale in enumerate(saved["_stale"]) if is_stale],
        "watch": saved["_watch"],
        "since": saved["_since"],
        "turned": saved["_turned"],
    }


def _record(old: Mapping[str, float], updates: int) -> dict[str, Any]:
    """A record of either earlier default as a curve, without the keys that start at their usual."""
    if "advice_at" in old and "own_sum" in old:  # Version 0.2 followed the log of the loss.
        level, top = math.exp(old["level"]) * (old["score"] > 0), old["peak"]
        slope, error = level * old["slope"], level * math.sqrt(old["level_variance"])
        variance = old["square"] - old["score"] ** 2
    elif "life_square" in old and "latest_noise" in old:  # Version 0.1 kept means.
        level, top, error = old["mean"], old["life"], old["error"]
        slope, variance = min(old["recent"] - top, 0.0), old["recent_square"] - old["recent"] ** 2
    else:
        return dict(old)
    if not updates:
        return {}
    variance, top = max(variance, (level / 10) ** 2, 1e-300), max(top, level)
    # The curve's past was not kept. It is taken for a straight line against the log of the updates.
    steps = math.log2(updates + 1)
    history = [top + (level - top) * min(step / steps, 1.0) for step in range(_DOUBLINGS)]
    level_variance = min(max(error**2 / variance, 1e-12), 1.0)
    return {
        **dict.fromkeys(("updates", "life", "ahead"), float(updates)),
        **dict.fromkeys(("variance", "young_variance", "noise"), variance),
        **dict.fromkeys(("level_variance", "slope_variance"), level_variance),
        "examples": 1.0,
        "level": level,
        "slope": slope,
        "top": top,
        "bottom": 0.0,
        "history": history,
        "variance_count": min(updates, 20.0),
        "peak": math.sqrt(variance),
        "limit": 4 * math.sqrt(variance),
        "room": max(level, 1e-150),
        "optimism": 1.0,
        "rounds": old["rounds"],
        "owed": max(old.get("owed", 0.0), 0.0),
    }
