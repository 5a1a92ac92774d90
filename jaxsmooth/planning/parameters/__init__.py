"""The pilot of `js.posterior`: the law that proposes parameters, and reasons to doubt it."""
