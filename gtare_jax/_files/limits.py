"""How large and how deeply nested a file may be."""

# Of the file, and of its contents once expanded. A game with 2,000 states and two noise
# channels takes a quarter of this.
MAX_BYTES = 2**30
# JSON takes ten times its size in memory while it is parsed.
MAX_JSON_BYTES = 2**28
# A batch of noise blocks nests five deep.
MAX_DEPTH = 32


def check_expanded(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the contents are larger than the limit of {MAX_BYTES >> 20} MiB.")


def check_entries(count: int) -> None:
    """Refuse more numbers than fit the limit in float64."""
    check_expanded(8 * count)


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"the contents are nested deeper than the limit of {MAX_DEPTH} levels.")
