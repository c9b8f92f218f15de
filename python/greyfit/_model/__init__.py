"""Parameters, records and models as plain data, and the integrators that step them."""
