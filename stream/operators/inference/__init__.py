"""The operators that run a trained model, and what they feed it."""
