"""CSV, TSV and xlsx tables, as rows, numbers and records."""
