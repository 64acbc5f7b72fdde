"""What a result's classes are called."""

from inference.results.result import Result


def class_names(result: Result) -> list[str]:
    """Those that the result keeps, or else "class 0" and so on."""
    names, count = result.attrs.get("class_names"), result.model.num_classes
    if isinstance(names, list | tuple) and len(names) == count:
        return list(map(str, names))
    return [f"class {k}" for k in range(count)]
