"""Parts that go around a method."""
