"""Printing results: a JSON line for each run, then one with the medians."""

import json
import statistics
from typing import Any

Result = dict[str, Any]


def show(result: Result) -> Result:
    print(json.dumps(result), flush=True)
    return result


def medians(results: list[Result]) -> Result:
    """Of each number that every result has."""
    found: Result = {}
    for key in results[0]:
        values: list[Any] = [result.get(key) for result in results]
        if all(isinstance(value, dict) for value in values):
            found[key] = medians(values)
        elif all(type(value) in (int, float) for value in values):
            found[key] = round(statistics.median(values), 3)
    return found
