"""From independent filters to the result of `js.filter`."""
