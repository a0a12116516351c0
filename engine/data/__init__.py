"""From a formula and a table to `Data`: validated rows, which are never rewritten."""
