"""From arrays, lists and tables to rows in time order."""
