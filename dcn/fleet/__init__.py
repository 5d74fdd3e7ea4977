"""Settings, readers for users' files, and provisioning."""
