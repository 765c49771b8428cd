"""The clocks that the engine can steer. `protocol` says what they have in common."""
