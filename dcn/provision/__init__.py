"""From a fleet to what each machine needs: bundles, certificates and Compose."""
