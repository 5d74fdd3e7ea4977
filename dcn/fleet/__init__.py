"""A fleet and a scenario: loading them, and what they are once loaded."""
