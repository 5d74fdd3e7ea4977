"""What the live benchmark is measured against: a bare relay, and one central process."""
