"""The made-up hospital that `quath demo` shows."""
