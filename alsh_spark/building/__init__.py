"""From checked rows to an index: `check` places the items, `tune` chooses the effort, and `audit` proves the recall."""
