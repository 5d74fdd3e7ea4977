"""Readers for users' files: text, TOML, tables, series and graphs. It knows nothing of fleets."""
