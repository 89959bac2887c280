"""HTTP: metrics, health, and the ward dashboard with the JSON behind it."""
