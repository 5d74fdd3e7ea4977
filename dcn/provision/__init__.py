"""What each machine of a fleet needs: bundles, certificates, and files for other tools."""
