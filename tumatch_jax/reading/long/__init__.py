"""Long tables, which have a row per household or person and named columns."""
