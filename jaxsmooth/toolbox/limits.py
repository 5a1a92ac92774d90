"""The largest sizes that any call takes. Beyond them it refuses at once, before any work."""

#: The rows of one series, with any that are predicted or simulated.
ROWS = 10_000_000
#: The entries of one state.
STATE = 100_000
#: The particles of one filter.
PARTICLES = 2**24
#: The replicates, or the filters, of one call.
REPLICATES = 100_000_000
#: The starts of one fit.
STARTS = 10_000


def check_state(size: int) -> None:
    if size > STATE:
        raise ValueError(
            f"The state has {size:,} entries, but the limit is {STATE:,}. If parts of it are "
            "independent, make each a series of a js.panel."
        )


def check_rows(count: int, name: str) -> None:
    if count > ROWS:
        raise ValueError(
            f"{name} has {count:,} rows, but the limit is {ROWS:,}. Aggregate the rows, or filter "
            "them in parts with js.filter(resume=)."
        )
