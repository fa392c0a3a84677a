"""The rule `where`. `syntax` cuts it into comparisons, `tables` finds their columns, and `terms` gives them types."""
