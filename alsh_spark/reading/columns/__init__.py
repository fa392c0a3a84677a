"""From the caller's columns to the pipeline's: which column plays which role, and how its values are converted."""
