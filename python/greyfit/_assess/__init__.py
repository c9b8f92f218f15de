"""How far a solution can be trusted: covariance, profiles, bands and stability."""
