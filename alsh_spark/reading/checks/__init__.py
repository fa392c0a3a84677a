"""Finding invalid rows before the search starts, and refusing them or setting them aside."""
